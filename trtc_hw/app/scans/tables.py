"""A scan's tables as rows of text, under a row of headings, for the terminal and the report."""

from collections import defaultdict

from trtc_hw.app.scans.outcome import Scan
from trtc_hw.app.scans.summary import OTHER_USER, Facts
from trtc_hw.drivers.files.parsing.text import listed

Rows = list[list[str]]

# By key: a figure's name, its unit, and the factor that gives that unit.
_LOBES = {
    "peak_deg": ("peak", "deg", 1),
    "pointing_error_deg": ("pointing error", "deg", 1),
    "beamwidth_deg": ("3 dB width", "deg", 1),
    "sidelobe_db": ("sidelobe", "dB", 1),
    "prediction_rms_db": ("RMS error of prediction", "dB", 1),
}
_GAINS = {
    "gain_db": ("gain over reference", "dB", 1),
    "gain_dbi": ("gain", "dBi", 1),
    "aperture_efficiency": ("aperture efficiency", "%", 100),
    "bandwidth_hz": ("3 dB bandwidth", "MHz", 1e-6),
}


def ranking_table(scan: Scan) -> Rows:
    """Each user's highest level under each pattern, the best pattern first."""
    levels_db = scan.level_db.max(axis=(2, 3))
    return [
        ["pattern", "rank", *(f"{user.name}, dB" for user in scan.experiment.users)],
        *(
            [scan.names[row], str(rank), *(f"{level:.2f}" for level in levels_db[row])]
            for rank, row in enumerate(scan.ranking, 1)
        ),
    ]


def figure_tables(summary: Facts) -> list[Rows]:
    """One table of the lobes and one of the gains, with the figures that any entry has."""
    tables = []
    for wanted in (_LOBES, _GAINS):
        entries = [each for each in _entries(summary) if wanted.keys() & each[1]]
        keys = [key for key in wanted if any(facts.get(key) is not None for _, facts in entries)]
        rows = [["pattern", *(f"{wanted[key][0]}, {wanted[key][1]}" for key in keys)]]
        for label, facts in entries:
            rows.append([label, *(_number(facts.get(key), wanted[key][2]) for key in keys)])
        if keys:
            tables.append(rows)
    return tables


def harmonics_table(summary: Facts) -> Rows:
    """Each harmonic's highest level, in dB relative to that of +1."""
    by_user = defaultdict(list)
    for facts in summary["harmonics"] or ():
        by_user[facts["user"]].append(facts)
    rows = [[user, *(_number(f["relative_db"]) for f in own)] for user, own in by_user.items()]
    orders = [facts["order"] for facts in next(iter(by_user.values()), [])]
    return [["dB over +1", *map(harmonic_name, orders)], *rows] if rows else []


def harmonic_name(order: int) -> str:
    return f"{order:+}" if order else "carrier"


def remarks(summary: Facts) -> list[str]:
    """Why figures are missing, and what to bear in mind about others. Like cases share a line."""
    entries, cases = _entries(summary), defaultdict(list)
    for label, facts in entries:
        missing = defaultdict(list)
        for key, (name, _, _) in (_LOBES | _GAINS).items():
            if facts["reasons"].get(key, OTHER_USER) != OTHER_USER:
                missing[facts["reasons"][key]].append(name)
        for reason, names in missing.items():
            figures = " or ".join(filter(None, (", ".join(names[:-1]), names[-1])))
            cases[f"No {figures} is given, since {reason}"].append(label)
        for caution in facts.get("cautions", ()):
            cases[caution.capitalize()].append(label)
    lines = [
        f"{text}." if len(labels) == len(entries) else f"{text} ({listed(labels)})."
        for text, labels in cases.items()
    ]
    if any(OTHER_USER in facts["reasons"].values() for _, facts in entries):
        lines.append(f"Other users have no pointing error or prediction, since {OTHER_USER}.")
    return lines


def _entries(summary: Facts) -> list[tuple[str, Facts]]:
    """Each entry under a label. With two axes, each of its two cuts has a label of its own."""
    entries, found = summary.get("cuts") or summary["levels"], list[tuple[str, Facts]]()
    several = len({entry["user"] for entry in entries}) > 1
    for entry in entries:
        label = entry["name"] + f" at {entry['user']}" * several
        both = [entry, entry["elevation_cut"]] if entry.get("elevation_cut") else []
        found += [(f"{label} in {cut['axis']}", cut) for cut in both] or [(label, entry)]
    return found


def _number(value: float | None, factor: float = 1) -> str:
    return "-" if value is None else f"{value * factor:z.1f}"
