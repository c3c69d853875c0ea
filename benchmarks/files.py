"""Time and memory to read each kind of file at ten times its usual size, and to refuse one.

Run with: python -m benchmarks.files [--quick]
"""

import argparse
import tempfile
import time
import tracemalloc
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import openpyxl
from scipy.io import savemat

from benchmarks.common import print_table
from trtc_hw import InputError
from trtc_hw.arrays import ComplexArray
from trtc_hw.drivers.files import (
    LogLayout,
    Sweep,
    describe_file,
    read_cell_table,
    read_channels,
    read_pattern_log,
    read_sweep,
    write_pattern_log,
    write_touchstone,
)
from trtc_hw.drivers.files.parsing.workbook import MAX_WORKBOOK_BYTES
from trtc_hw.limits import MAX_FILE_BYTES

USERS = 4
FREQUENCY_HZ = 5.5e9
OVERSIZED_BYTES = 20_000_000

# Writes a file of the given size into a folder, and returns the call that reads it.
Maker = Callable[[Path, int], Callable[[], object]]


def values(*shape: int) -> ComplexArray:
    rng = np.random.default_rng(0)
    return np.asarray(1e-3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape)), complex)


def write_sweep(path: Path, ports: int, points: int) -> Path:
    names = [f"S{i + 1}_{j + 1}" for i, j in np.ndindex(ports, ports)]
    traces = dict(zip(names, values(len(names), points), strict=True))
    write_touchstone(path, Sweep(np.linspace(5e9, 6e9, points), traces))
    return path


def write_log(path: Path, rows: int, elements: int, names: str, cells: list[str]) -> Path:
    write_pattern_log(path, np.random.default_rng(0).integers(2, size=(rows, elements)))
    patterns = [line.partition(",")[0] for line in path.read_text().splitlines()[1:]]
    lines = [f"{pattern},{row}\n" for pattern, row in zip(patterns, cells, strict=True)]
    path.write_text(f"pattern,{names}\n" + "".join(lines))
    return path


def touchstone(folder: Path, points: int) -> Callable[[], object]:
    return partial(read_sweep, write_sweep(folder / "a.s4p", 4, points))


def vna_csv(folder: Path, points: int) -> Callable[[], object]:
    names = "".join(f",S{ports}(REAL),S{ports}(IMAG)" for ports in (11, 21, 12, 22))
    rows = np.column_stack([np.linspace(5e9, 6e9, points), values(points, 4).view(float)])
    header = f"BEGIN CH1_DATA\nFreq(Hz){names}"
    np.savetxt(folder / "a.csv", rows, "%.9e", ",", header=header, footer="END", comments="")
    return partial(read_sweep, folder / "a.csv")


def citi(folder: Path, points: int) -> Callable[[], object]:
    lines = ["CITIFILE A.01.00", f"VAR FREQ MAG {points}"]
    lines += [f"DATA S[{i + 1},{j + 1}] RI" for i, j in np.ndindex(2, 2)]
    lines += ["SEG_LIST_BEGIN", f"SEG 5e9 6e9 {points}", "SEG_LIST_END"]
    for trace in values(4, points):
        lines += ["BEGIN", *(f"{value.real:.9e},{value.imag:.9e}" for value in trace), "END"]
    (folder / "a.cti").write_text("\n".join(lines))
    return partial(read_sweep, folder / "a.cti")


def hfss_report(folder: Path, points: int) -> Callable[[], object]:
    pairs = [f"{i + 1},{j + 1}" for i, j in np.ndindex(2, 2)]
    names = "".join(f',"re(S({pair})) []","im(S({pair})) []"' for pair in pairs)
    rows = np.column_stack([np.linspace(5, 6, points), values(points, 4).view(float)])
    np.savetxt(folder / "a.csv", rows, "%.9e", ",", header=f'"Freq [GHz]"{names}', comments="")
    return partial(read_sweep, folder / "a.csv")


def workbook_log(folder: Path, rows: int) -> Callable[[], object]:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["N", "Pattern", "Power (dBm)", "Rx Angle"])
    rng = np.random.default_rng(0)
    for row in range(rows):
        sheet.append([row, f"0x{rng.bytes(32).hex()}", round(rng.normal(-50), 2), 31.5])
    book.save(folder / "a.xlsx")
    return partial(read_pattern_log, folder / "a.xlsx")


def complex_log(folder: Path, elements: int) -> Callable[[], object]:
    readings = values(elements * 5 // 4, USERS).view(float)
    cells = [",".join(f"{part:.6e}" for part in row) for row in readings]
    path = write_log(folder / "a.csv", len(cells), elements, ",".join(["re,im"] * USERS), cells)
    return partial(read_pattern_log, path)


def power_log(folder: Path, elements: int) -> Callable[[], object]:
    cells = [f"{level:.2f}" for level in 20 * np.log10(np.abs(values(8 * elements)))]
    path = write_log(folder / "a.csv", len(cells), elements, "power_dbm", cells)
    return partial(read_pattern_log, path)


def log_of_files(folder: Path, files: int) -> Callable[[], object]:
    content = write_sweep(folder / "0.s2p", 2, 201).read_bytes()
    names = [f"{number}.s2p" for number in range(files)]
    for name in names:
        (folder / name).write_bytes(content)
    path = write_log(folder / "a.csv", files, 256, "file", names)
    return partial(read_pattern_log, path, frequency_hz=FREQUENCY_HZ)


def channels_csv(folder: Path, elements: int) -> Callable[[], object]:
    np.savetxt(folder / "a.csv", values(USERS, elements), delimiter=",")
    return partial(read_channels, folder / "a.csv")


def channels_mat(folder: Path, elements: int) -> Callable[[], object]:
    savemat(folder / "a.mat", {"H": values(USERS, elements)}, do_compression=True)
    return partial(read_channels, folder / "a.mat")


def channels_cells(folder: Path, trials: int) -> Callable[[], object]:
    cells = np.empty(trials, object)
    cells[:] = [{"H": matrix} for matrix in values(trials, USERS, 256)]
    savemat(folder / "a.mat", {"trials": cells}, do_compression=True)
    return partial(read_channels, folder / "a.mat", array_slice="0,:,:")


def write_v73(path: Path, **dataset: object) -> Path:
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("H", compression="gzip", **dataset).attrs["MATLAB_class"] = b"double"
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")
    return path


def channels_v73(folder: Path, trials: int) -> Callable[[], object]:
    parts = values(trials, 256, USERS).view([("real", float), ("imag", float)])
    return partial(read_channels, write_v73(folder / "a.mat", data=parts), array_slice=":,:,0")


def cst_export(folder: Path, points: int) -> Callable[[], object]:
    with (folder / "a.txt").open("w") as file:
        for (i, j), trace in zip(np.ndindex(2, 2), values(4, points), strict=True):
            for form, part in (("real", trace.real), ("imag", trace.imag)):
                header = f"Frequency / GHz    S{i + 1},{j + 1}/{form}\n-----"
                np.savetxt(file, np.c_[np.linspace(5, 6, points), part], "%20.9g", header=header)
    return partial(read_sweep, folder / "a.txt")


def array_log(folder: Path, rows: int) -> Callable[[], object]:
    patterns = np.random.default_rng(0).integers(2, size=(rows, 256)).astype(float)
    arrays = {"patterns": patterns, "S21": values(rows, USERS)}
    savemat(folder / "a.mat", arrays, do_compression=True)
    return partial(read_pattern_log, folder / "a.mat")


def levels_dbm(*shape: int) -> list[list[float]]:
    return list((20 * np.log10(np.abs(values(*shape)))).round(2).tolist())


def log_of_traces(folder: Path, rows: int) -> Callable[[], object]:
    cells = [f'"{trace}"' for trace in levels_dbm(rows, 201)]
    return partial(read_pattern_log, write_log(folder / "a.csv", rows, 256, "power_dbm", cells))


def wide_log(folder: Path, points: int) -> Callable[[], object]:
    names = ",".join(f"{FREQUENCY_HZ + 1e6 * point:.0f}" for point in range(points))
    cells = [",".join(map(str, row)) for row in levels_dbm(300, points)]
    path = write_log(folder / "a.csv", 300, 256, names, cells)
    return partial(read_pattern_log, path, frequency_hz=FREQUENCY_HZ, layout=LogLayout(unit="dbm"))


def spectrum(folder: Path, points: int) -> Callable[[], object]:
    rows = np.c_[np.linspace(5e9, 6e9, points), levels_dbm(points, 1)]
    np.savetxt(folder / "a.csv", rows, "%.2f", ",", header="Y Axis Units,dBm\nDATA", comments="")
    return partial(describe_file, folder / "a.csv")


def channels_touchstone(folder: Path, points: int) -> Callable[[], object]:
    path = write_sweep(folder / "a.s20p", 20, points)
    return partial(read_channels, path, users=USERS, frequency_hz=FREQUENCY_HZ)


def cell_table(folder: Path, states: int) -> Callable[[], object]:
    rows = [f"{state},-1.00,{360 * state / states:.2f}\n" for state in range(states)]
    (folder / "a.csv").write_text("state,db,deg\n" + "".join(rows))
    return partial(read_cell_table, folder / "a.csv")


# The kind of file, what its size counts, and the usual size.
KINDS: list[tuple[str, str, int, Maker]] = [
    ("Touchstone, 4 ports", "points", 1601, touchstone),
    ("VNA CSV, 4 traces", "points", 1601, vna_csv),
    ("CITI, 4 traces", "points", 1601, citi),
    ("HFSS report, 4 traces", "points", 1601, hfss_report),
    ("CST export, 4 traces", "points", 1601, cst_export),
    ("spectrum analyser's trace", "points", 1601, spectrum),
    (f"complex log, 1.25 N rows, {USERS} users", "elements", 256, complex_log),
    ("power log, 8 N rows", "elements", 256, power_log),
    ("power log as .xlsx, 256 elements", "rows", 2048, workbook_log),
    (f"log as .mat, 256 elements, {USERS} users", "rows", 2048, array_log),
    ("log with 201 points in each cell", "rows", 300, log_of_traces),
    ("log of 300 rows, a column a frequency", "points", 201, wide_log),
    ("log of .s2p files of 201 points", "files", 300, log_of_files),
    (f"channels as CSV, {USERS} users", "elements", 256, channels_csv),
    (f"channels as .mat, {USERS} users", "elements", 256, channels_mat),
    (f"channels as cells of structs, {USERS} x 256", "trials", 100, channels_cells),
    (f"channels as .mat 7.3, {USERS} x 256", "trials", 100, channels_v73),
    ("channels as Touchstone, 20 ports", "points", 101, channels_touchstone),
    ("cell table", "states", 4, cell_table),
]

# What there is too much of, the file's name, its first line, and the line that fills it.
OVERSIZED = [
    ("users", "a.csv", "", "0.5+2j," * 15 + "1j\n"),
    ("elements in a matrix", "a.csv", "", "0.5+2j," * 100_000 + "1j\n"),
    ("elements in a log", "a.csv", "pattern,re,im\n", "F" * 20_000 + ",1,2\n"),
    ("cell states", "a.csv", "state,re,im\n", "0,0.123456789,0.123456789\n"),
    ("ports", "a.s2000p", "# GHz S RI R 50\n1 ", "0.5 0.5 0.5 0.5\n"),
    ("lines", "a.csv", "pattern,re,im\n", "A,1,2\n"),
    ("settings", "a.toml", "", "rows = 4\n"),
]


def cpu_ms(work: Callable[[], object], repeats: int = 2) -> float:
    """The least processor time of a few runs, so that a library's import does not count."""
    times_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        work()
        times_s.append(time.process_time() - start_s)
    return 1e3 * min(times_s)


def peak_mb(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def reading_row(kind: str, counted: str, usual: int, make: Maker) -> list[object]:
    costs = []
    for size in (usual, 10 * usual):
        with tempfile.TemporaryDirectory() as folder:
            read = make(Path(folder), size)
            size_mb = sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6
            costs.append(np.array([size_mb, cpu_ms(read), peak_mb(read)]))
    small, large = costs
    figures = f"{large[0]:.1f}", f"{large[1]:,.0f}", f"{large[2]:.0f}"
    growth = ", ".join(f"{ratio:.0f}" for ratio in large / small)
    return [kind, f"{10 * usual:,} {counted}", *figures, growth]


def refusal_row(what: str, path: Path) -> list[object]:
    def refuse() -> None:
        try:
            describe_file(path)
        except InputError as error:
            if "above the limit" in str(error):
                return
        raise AssertionError(f"too many {what} were not refused as such")

    return [what, f"{path.stat().st_size / 1e6:.0f}", f"{cpu_ms(refuse):,.0f}"]


def refusal_rows(folder: Path) -> list[list[object]]:
    with (folder / "large.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    rows = [refusal_row("bytes", folder / "large.csv")]
    for what, name, first, line in OVERSIZED:
        (folder / name).write_text(first + line * (OVERSIZED_BYTES // len(line)))
        rows.append(refusal_row(what, folder / name))
    with zipfile.ZipFile(folder / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(MAX_WORKBOOK_BYTES + 1))
    rows.append(refusal_row("unpacked bytes in a workbook", folder / "a.xlsx"))
    savemat(folder / "a.mat", {"H": np.zeros(MAX_FILE_BYTES + 1, np.uint8)}, do_compression=True)
    rows.append(refusal_row("unpacked bytes in .mat", folder / "a.mat"))
    huge = write_v73(folder / "a.mat", shape=(10**6, 10**6), dtype=float)
    return [*rows, refusal_row("unpacked bytes in .mat 7.3", huge)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a tenth of each size")
    divisor = 10 if parser.parse_args().quick else 1
    print("Reading at ten times the usual size. Memory is the peak that the reader allocates.")
    print("Growth is the factor by which each of the three figures exceeds the usual size's.\n")
    print_table(
        ["file", "size", "MB on disk", "CPU, ms", "peak MB", "growth of each"],
        [
            reading_row(kind, counted, max(usual // divisor, 2), make)
            for kind, counted, usual, make in KINDS
        ],
    )
    print("Refusing a file beyond a limit, as `trtc inspect` reads it.\n")
    with tempfile.TemporaryDirectory() as folder:
        print_table(["too many", "MB on disk", "CPU, ms"], refusal_rows(Path(folder)))


if __name__ == "__main__":
    main()
