"""Fit a log of readings, and write codes: python codes_from_measurements.py LOG BENCH OUT"""

import sys
from pathlib import Path

from trtc_hw import app


def main(log: Path, bench: Path, out: Path) -> None:
    result = app.map_codes(app.fit(log, bench=bench))
    out.mkdir(parents=True)
    app.save_result(out / "result.npz", result)
    app.export_codes(result, out / "codes.h")
    app.write_report(result, out / "report.html")
    mark = " (simulated)" if result.simulated else ""
    print(f"predicted {result.predicted_rate:.2f} bit/s/Hz{mark}; the codes are in {out}")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
