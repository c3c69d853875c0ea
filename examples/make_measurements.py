"""Simulate a folder of sweeps for the panel in bench.toml: python make_measurements.py DIR"""

import sys
from pathlib import Path

import numpy as np

from trtc_hw.drivers.files import Sweep, write_touchstone
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

PATTERNS = 120
FREQUENCIES_HZ = np.linspace(5.4e9, 5.6e9, 5)


def main(folder: Path) -> None:
    world = World(Scene(rows=8, columns=8, users=2))
    folder.mkdir(parents=True)
    lines = ["# SIMULATED", "pattern,file"]
    for number, bits in enumerate(np.random.default_rng(0).integers(2, size=(PATTERNS, 64))):
        world.latch(bits)
        traces = {
            parameter: world.measure(parameter, FREQUENCIES_HZ, power_dbm=-10, if_bandwidth_hz=1e3)
            for parameter in ("S21", "S31")
        }
        name = f"sweep{number:03}.s3p"
        write_touchstone(folder / name, Sweep(FREQUENCIES_HZ, traces), comment="SIMULATED")
        lines.append(f"0x{np.packbits(bits).tobytes().hex()},{name}")
    (folder / "log.csv").write_text("\n".join(lines) + "\n")
    print(f"Wrote {PATTERNS} simulated sweeps and log.csv to {folder}.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
