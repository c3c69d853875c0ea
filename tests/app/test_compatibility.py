"""A stored result, or a stopped run, is refused by a bench that differs in one thing."""

from dataclasses import replace

import pytest

from tests.app.benches import at_reading, edit, interrupt, lab
from trtc_hw import InputError, app


@pytest.fixture
def bench(tmp_path):
    with lab(tmp_path, groups=(0, 1)) as bench:
        yield bench


@pytest.fixture
def stored(bench, tmp_path):
    return app.calibrate(bench.path, tmp_path / "stored")


def test_a_calibration_made_with_another_bias_is_refused(bench, stored, tmp_path):
    edit(bench.path, cell={"bits": None, "transmission": ["1", "-1"], "bias": [[1], [0]]})
    with pytest.raises(InputError, match=r"its cell bias is \[\[0\], \[1\]\]"):
        app.run(bench.path, tmp_path / "out", calibration=stored)


def test_a_calibration_made_on_another_controller_is_refused(bench, stored, tmp_path):
    bench.served.surface.limits = replace(bench.served.surface.limits, identity="other")
    with pytest.raises(InputError, match="is for another panel"):
        app.run(bench.path, tmp_path / "out", calibration=stored)


def test_files_are_not_sent_to_users_that_have_swapped_groups(bench, stored, tmp_path):
    users = [
        {"name": user.name, "parameter": user.parameter, "group": 1 - user.group}
        for user in stored.experiment.users
    ]
    with pytest.raises(InputError, match=r"in the groups \[0, 1\], but .* in \[1, 0\]"):
        app.send(edit(bench.path, users=users), stored, [b"a", b"b"], tmp_path / "out")


def test_a_calibrated_result_is_not_refined_from_power_alone(bench, stored, tmp_path):
    static = app.map_codes(stored, mode="static")
    edit(bench.path, vna={"power_only": True})
    with pytest.raises(InputError, match="refinement needs a calibration, and complex readings"):
        app.measure(bench.path, static, tmp_path / "out", refine_rounds=1)


def test_a_run_is_not_resumed_with_a_user_added(tmp_path):
    users = [{"parameter": "S21"}, {"parameter": "S31"}]
    with lab(tmp_path, groups=(0, 0)) as bench:
        hooks = app.Hooks(progress=at_reading("calibrate", 5, interrupt))
        with pytest.raises(KeyboardInterrupt):
            app.calibrate(edit(bench.path, users=users[:1]), tmp_path / "out", hooks=hooks)
        with pytest.raises(InputError, match=r"users\[1\]\.\w+ was None"):
            app.calibrate(edit(bench.path, users=users), tmp_path / "out", resume=True)
