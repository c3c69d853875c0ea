"""Put a scan's numbers and figures into its report's template."""

from functools import partial

from matplotlib.figure import Figure

from trtc_hw import __version__
from trtc_hw.app.report.layout import MOST_PANELS, Report, page_template
from trtc_hw.app.scans import plots
from trtc_hw.app.scans.outcome import Scan
from trtc_hw.app.scans.summary import COMPARED_DB, Facts, lines_through_peak, summarise_scan
from trtc_hw.app.scans.tables import figure_tables, harmonics_table, ranking_table, remarks

# So many cuts get a figure of their own, which takes a third of a second. The overviews have all.
MOST_CUTS = 32


def scan_report(scan: Scan) -> Report:
    summary = summarise_scan(scan)
    return Report(partial(_draw, scan, summary), partial(_page, scan, summary), scan.simulated)


def _is_turned(scan: Scan) -> bool:
    return bool(scan.level_db[0, 0].size > 1)


def _users(scan: Scan) -> list[int]:
    """The users that are drawn, with the ranked one first."""
    users = sorted(range(len(scan.experiment.users)), key=lambda user: user != scan.user)
    return users[:MOST_PANELS]


def _drawn_cuts(scan: Scan, summary: Facts) -> dict[str, tuple[int, Facts]]:
    """By the figure's name: the user and the entry. The ranked user's strongest are chosen."""
    chosen = [(int(row), user) for user in _users(scan) for row in scan.ranking][:MOST_CUTS]
    count = len(scan.experiment.users)
    return {
        f"{row}_user_{user}": (user, summary["cuts"][row * count + user])
        for row, user in sorted(chosen)
        if _is_turned(scan)
    }


def _draw(scan: Scan, summary: Facts) -> dict[str, Figure | None]:
    figures = {
        "ranking": plots.ranking(scan),
        "greedy": plots.greedy(scan),
        "band": plots.band(scan),
        "best_pattern": plots.best_pattern(scan),
    }
    for user in _users(scan) if _is_turned(scan) else ():
        figures[f"overview_user_{user}"] = plots.overview(scan, user)
        figures[f"harmonics_user_{user}"] = plots.harmonics(scan, user)
    for name, (user, entry) in _drawn_cuts(scan, summary).items():
        row = entry["index"]
        lines = lines_through_peak(scan, scan.level_db[row, user])
        for line, facts in zip(lines, (entry, entry["elevation_cut"]), strict=False):
            figures[f"{line.axis}_cut_{name}"] = plots.cut(scan, row, user, line, facts)
        if len(lines) > 1:
            figures[f"map_{name}"] = plots.angle_map(scan, row, user)
    return figures


def _page(scan: Scan, summary: Facts, figures: dict[str, str]) -> str:
    return page_template("scan.html.jinja", __package__).render(
        scan=scan,
        experiment=scan.experiment,
        summary=summary,
        figures=figures,
        users=_users(scan),
        cuts=_drawn_cuts(scan, summary),
        ranking_table=ranking_table(scan),
        figure_tables=figure_tables(summary),
        harmonics_table=harmonics_table(summary),
        remarks=remarks(summary),
        compared_db=COMPARED_DB,
        version=__version__,
    )
