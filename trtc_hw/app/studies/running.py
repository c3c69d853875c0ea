"""`run_study`: run the trials, store each one as it ends, and write the results."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

from trtc_hw.app.studies import store, tables
from trtc_hw.app.studies.built_in import BUILT_IN
from trtc_hw.app.studies.cluster import run_on_cluster
from trtc_hw.app.studies.processes import run_on_processes
from trtc_hw.app.studies.schema import Study, load_study
from trtc_hw.app.studies.trial import Task
from trtc_hw.app.validation import changed
from trtc_hw.arrays import whole_number
from trtc_hw.calibration.acquire.instruments import Progress
from trtc_hw.display import shown
from trtc_hw.drivers.files.writing import csv_text, write_atomically
from trtc_hw.errors import InputError, TrtcError
from trtc_hw.precompile import usable_cores

MAX_WORKERS = 1024


@shown("folder", "failures")
@dataclass(frozen=True)
class StudyResult:
    """`rows` are those of summary.csv in `folder`. `failures` counts failed runs by their cause."""

    rows: list[dict[str, Any]]
    folder: Path
    failures: dict[str, int]
    shown_rates: tuple[str, ...] = ("sum_rate",)  # the rates in the plot, as `rows` name them


def run_study(
    study: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    trials: int | None = None,
    seed: int | None = None,
    methods: Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> StudyResult:
    """Run a study on simulated channels, and write its tables and plots to the folder `out`.

    `study` is one of `BUILT_IN`, the path of a TOML file, or a dict of what such a file holds.
    `trials`, `seed` and `methods` replace its own. Trials run on `workers` local processes (by
    default one a core) or on the Dask cluster at `scheduler`; the rates are the same either way.
    `resume` goes on with the study in `out`, up to more trials if `trials` says so. `progress` is
    called with a stage's name, its steps done and its steps in all (0 if unknown).
    """
    if workers is not None:
        whole_number("workers", workers, 1, MAX_WORKERS)
        if scheduler is not None:
            raise InputError("give workers or a scheduler, not both: a cluster has its own workers")
    if resume and out is None:
        raise InputError("to resume a study, name its folder with --out")
    given = load_study(study)
    options = {"trials": trials, "seed": seed, "methods": methods}
    checked = changed(given, **options)
    options = {key: getattr(checked, key) for key, value in options.items() if value is not None}
    name = "custom" if isinstance(study, Mapping) else Path(study).stem
    record = store.Record(name, given, options)
    folder = store.new_folder(name) if out is None else Path(out)
    show = progress or (lambda stage, done, total: None)

    with store.locked_folder(folder, resume=resume):
        if resume:
            record = _resumed(folder, record, built_in=study in BUILT_IN)
        plan = changed(record.study, **record.options)
        store.write_record(folder, record)
        try:
            finished = _run_missing(folder, plan, workers or usable_cores(), scheduler, show)
            show("plotting", 0, 0)
            result = _write_results(folder, plan, finished)
        except (KeyboardInterrupt, TrtcError) as error:
            error.add_note(f"Finished trials are kept. To go on, add: --resume --out {folder}")
            raise
    if all(row["failed"] == row["trials"] for row in result.rows):
        raise InputError(
            f"every trial failed, most often with {next(iter(result.failures))}; "
            f"see {folder / store.TRIALS_FILE}"
        )
    return result


def _resumed(folder: Path, asked: store.Record, *, built_in: bool) -> store.Record:
    """The stored record with the new options, unless they would mix trials of different studies."""
    stored = store.read_record(folder)
    # A later release may change a built-in file, so the stored copy is used.
    study = stored.study if built_in and asked.name == stored.name else asked.study
    options = dict(stored.options)
    if study.trials != stored.study.trials:
        options.pop("trials", None)
    options |= asked.options
    before, now = (
        _fixed_values(changed(stored.study, **stored.options)),
        _fixed_values(changed(study, **options)),
    )
    for key, value in before.items():
        if now[key] != value:
            raise InputError(
                f"{folder} holds another study: its {key} is {value}, not {now[key]}. "
                "Only the number of trials and the title can change when a study resumes"
            )
    return replace(stored, study=study, options=options)


def _fixed_values(study: Study) -> dict[str, Any]:
    values = study.model_dump(mode="json", exclude={"title", "trials", "settings"})
    return values | study.settings.model_dump()


def _run_missing(
    folder: Path, study: Study, workers: int, scheduler: str | None, show: Progress
) -> store.Trials:
    total = len(study.points()) * study.trials
    with store.open_journal(folder, study) as (finished, keep):
        done = sum(0 <= trial < study.trials for _, trial in finished)
        if done == total:
            return finished
        show("preparing", 0, 0)
        missing = (task for task in _tasks(study) if (task.point, task.trial) not in finished)
        sample = next(_tasks(study))
        if scheduler is None:
            arrivals = run_on_processes(missing, sample, min(workers, total - done))
        else:
            arrivals = run_on_cluster(missing, sample, scheduler)
        with closing(arrivals):
            for task, outcomes in arrivals:
                keep(task.point, task.trial, outcomes)
                done += 1
                show("trials", done, total)
    return finished


def _tasks(study: Study) -> Iterator[Task]:
    """Trial by trial, so that an interrupted study has about as many at every point."""
    points, keep_history = study.points(), study.plot == "convergence"
    for trial in range(study.trials):
        for point, settings in enumerate(points):
            yield Task(point, trial, study.seed, settings, study.methods, keep_history)


def _write_results(folder: Path, study: Study, finished: store.Trials) -> StudyResult:
    from trtc_hw.app.studies.plots import render  # late, since it loads matplotlib

    rows = tables.summary_rows(study, finished)
    convergence = tables.convergence_rows(study, finished)
    _write_table(folder / store.SUMMARY_FILE, rows)
    _write_table(folder / store.TRIALS_FILE, tables.trial_rows(study, finished))
    if convergence:
        _write_table(folder / store.CONVERGENCE_FILE, convergence)
    for name, content in zip(store.PLOT_FILES, render(study, rows, convergence), strict=True):
        write_atomically(folder / name, content)
    failures = Counter(
        f"{row['method']}: {row['error']}"
        for row in tables.trial_rows(study, finished)
        if row["error"]
    )
    return StudyResult(rows, folder, dict(failures.most_common()), tables.shown_rates(study, rows))


def _write_table(path: Path, rows: Iterable[tables.Row]) -> None:
    marks = {"simulated": 1, "format_version": store.FORMAT_VERSION}
    marked = (row | marks for row in rows)
    first = next(marked)
    lines = (list(row.values()) for row in chain([first], marked))
    write_atomically(path, csv_text(chain([list(first)], lines)))
