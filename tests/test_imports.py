"""Imports run one way: app -> drivers, calibration, sim -> the core."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
OUTER = {f"trtc_hw.{name}" for name in ("app", "drivers", "calibration", "sim")}
IO = {"serial", "pyvisa", "socket", "skrf", "matplotlib", "typer", "rich", "csv", "json"}


def imported(paths):
    names = set()
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names.update(f"{node.module}.{alias.name}" for alias in node.names)
    assert names
    return {".".join(name.split(".")[:depth]) for name in names for depth in (1, 2)}


def test_the_core_imports_no_outer_layer_and_no_io():
    core = [
        path
        for path in (ROOT / "trtc_hw").rglob("*.py")
        if path.relative_to(ROOT).parts[1] not in ("app", "__main__.py")
    ]
    assert not imported(core) & (OUTER | IO)


@pytest.mark.parametrize("layer", ["drivers", "calibration", "sim"])
def test_the_middle_layers_stand_apart(layer):
    assert imported((ROOT / layer).rglob("*.py")) & OUTER <= {f"trtc_hw.{layer}"}


def test_fitting_does_no_io():
    assert not imported((ROOT / "calibration").rglob("*.py")) & IO


def test_the_control_loop_cannot_see_the_simulator():
    allowed = {"simulation.py", "demonstration.py", "simulate.py"}
    app = (ROOT / "trtc_hw" / "app").rglob("*.py")
    loop = [path for path in app if path.name not in allowed and path.parent.name != "studies"]
    assert "trtc_hw.sim" not in imported(loop)


def test_help_loads_no_heavy_library():
    script = (
        "import sys, atexit; atexit.register(lambda: print(*sys.modules, file=sys.stderr));"
        "sys.argv = ['trtc', '--help']; from trtc_hw.app.cli import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0
    assert "demo" in done.stdout
    assert not {"cvxpy", "numba", "matplotlib", "skrf"} & set(done.stderr.split())


def test_the_application_imports_one_way():
    order = "validation", "bench", "results", "hardware", "connecting", "steps", "loop", "cli"
    app = ROOT / "trtc_hw" / "app"
    for place, name in enumerate(order):
        text = "".join(
            path.read_text(encoding="utf-8")
            for path in (*app.glob(f"{name}.py"), *app.glob(f"{name}/*.py"))
        )
        assert text
        assert [later for later in order[place + 1 :] if f"trtc_hw.app.{later}" in text] == []
