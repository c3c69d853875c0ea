"""The time of `trtc demo` with no compiled kernels, and with them. Run it on an idle computer."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from trtc_hw import app

DEMO = "from trtc_hw.app.cli import main; main()"
WITHOUT_JOBS = f"from trtc_hw import precompile; precompile.JOBS.clear(); {DEMO}"
RUNS = (
    ("first run, compiling in one process", WITHOUT_JOBS, "serial cache"),
    ("first run", DEMO, "cache"),
    ("later runs", DEMO, "cache"),
)


def main() -> None:
    rows, results = [], []
    with tempfile.TemporaryDirectory() as folder:
        for index, (name, program, cache) in enumerate(RUNS):
            out, start_s = Path(folder, str(index)), time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-c", program, "demo", "--out", str(out)],
                env=os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, cache))},
                capture_output=True,
                text=True,
                check=True,
            )
            time_s, result = time.perf_counter() - start_s, app.load_result(out)
            assert result.beams is not None and result.codes is not None
            results.append((result.beams.weights, result.codes.states))
            same = all(map(np.array_equal, results[0], results[-1]))
            rows.append((name, f"{time_s:.0f}", done.stderr.count("Compiling"), same))
    print_table(("trtc demo", "seconds", "notices", "same weights and codes"), rows)


if __name__ == "__main__":
    main()
