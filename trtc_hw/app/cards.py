"""What the larger results show at a prompt and in a notebook."""

from collections.abc import Mapping, Sequence
from typing import Any

from trtc_hw.app.doctor import Checkup
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.summary import describe_codes, describe_share, summarise
from trtc_hw.app.scans import tables
from trtc_hw.app.scans.outcome import Scan
from trtc_hw.app.scans.summary import summarise_scan
from trtc_hw.app.transfer.outcome import Transfer, summarise_transfer
from trtc_hw.display import Card, Rows, card_of


@card_of.register
def _result(result: Result) -> Card:
    summary, facts = summarise(result), []
    columns = {"group": ("group", "d")}
    if result.calibration is not None:
        columns["holdout_rms_db"] = "calibration error, dB RMS", ".2f"
    if result.rates:
        latest = list(result.rates)[-1]
        columns[f"{latest}_sinr_db"] = f"{latest} SINR, dB", ".1f"
        if result.carried_rate is None:
            facts.append(("ideal rate", f"{result.ideal_rate:.2f} bit/s/Hz"))
        else:
            rate = f"{result.carried_rate:.2f} bit/s/Hz. {describe_share(summary)}"
            codes = describe_codes(summary).removeprefix("The codes are ")
            facts += [(f"carried rate, {latest}", rate.strip()), ("codes", codes)]
            columns["carried_rate"] = "carried rate", ".2f"
    parts = "calibration", "band", "problem", "beams", "codes", "measurement"
    facts.append(("holds", ", ".join(part for part in parts if getattr(result, part)) or "nothing"))
    sizes = (summary["elements"], "element"), (len(summary["users"]), "user")
    title = "Result for {} and {}".format(*(_counted(*size) for size in sizes))
    users = _user_table(summary["users"], columns)
    return Card(title, facts, [users], summary["findings"], result.simulated)


@card_of.register
def _transfer(transfer: Transfer) -> Card:
    summary = summarise_transfer(transfer)
    facts = [("constellations", ", ".join(each["constellation"] for each in summary["groups"]))]
    if not transfer.users:
        title = "Transfer to which no receiver listened"
        return Card(title, facts, (), summary["findings"], transfer.simulated)
    time = "over the recording" if transfer.air_time_s is None else "in air time"
    facts.append(("goodput", f"{transfer.goodput_bit_s or 0:,.0f} bit/s {time}"))
    arrived = sum(user.file is not None for user in transfer.users)
    columns = {
        "group": ("group", "d"),
        "live_sinr_db": ("live SINR, dB", ".1f"),
        "goodput_bit_s": ("goodput, bit/s", ",.0f"),
        "file": ("file", "s"),
    }
    title = f"Transfer: {arrived} of {_counted(len(transfer.users), 'file')} arrived whole"
    users = _user_table(summary["users"], columns)
    return Card(title, facts, [users], summary["findings"], transfer.simulated)


@card_of.register
def _scan(scan: Scan) -> Card:
    summary, directions = summarise_scan(scan), scan.level_db[0, 0].size
    title = f"Scan of {_counted(len(scan.names), 'pattern')}"
    facts = [
        ("levels", scan.experiment.level_label),
        (f"best for {summary['ranked_for']}", summary["best"]["name"]),
    ]
    return Card(
        title + f" in {directions} directions" * (directions > 1),
        facts,
        [tables.ranking_table(scan), *tables.figure_tables(summary)],
        [*summary["findings"], *tables.remarks(summary)],
        scan.simulated,
    )


@card_of.register
def _checkup(checkup: Checkup) -> Card:
    facts = [(f"{each.subject} ({each.status})", each.detail) for each in checkup.checks]
    title = f"The bench is {'ready' if checkup.ok else 'not ready'}"
    return Card(title, facts, simulated=checkup.simulated)


def _user_table(users: Sequence[Mapping[str, Any]], columns: Mapping[str, tuple[str, str]]) -> Rows:
    """`columns` has a heading and a format for each key."""
    rows = [["user", *(heading for heading, _ in columns.values())]]
    for user in users:
        values = ((user.get(key), style) for key, (_, style) in columns.items())
        rows.append([user["name"], *("-" if x is None else f"{x:{style}}" for x, style in values)])
    return rows


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
