"""No table reaches a controller unless it keeps to the bench file's diode limits."""

from itertools import groupby, product
from unittest.mock import Mock

import numpy as np
import pytest

from tests.app.benches import edit, lab, trtc
from tests.app.disturbed import Disturbed
from trtc_hw import InputError, Problem, app, map_weights
from trtc_hw.devices import SteppingSurface
from trtc_hw.drivers.surface.framed import FramedSurface
from trtc_hw.mapping.model.codebook import Timing

TIGHT = {"max_switchings": 2, "min_dwell_slots": 4}


def most_switchings(table):
    codes = table.reshape(-1, table.shape[-1]).tolist()
    return max(len(list(groupby([*code, code[0]]))) - 1 for code in codes)


def test_stored_codes_beyond_the_limits_are_refused_and_the_panel_plays_on(tmp_path):
    with lab(tmp_path, groups=(0, 1)) as bench:
        loose = app.map_codes(app.calibrate(bench.path, tmp_path / "cal"))
        kept = app.map_codes(loose, **TIGHT)
        app.save_result(tmp_path / "loose.npz", loose)
        app.apply(edit(bench.path, codes=TIGHT), kept)
        # Opening the port would restart a Mega, so the refusal must not need it.
        edit(bench.path, surface={"port": "no such port"})
        for words in (["apply"], ["measure", "--out", tmp_path / "measured"]):
            done = trtc(*words, bench.path, tmp_path / "loose.npz")
            assert done.exit_code == 2
            assert f"switches {most_switchings(loose.states)} times" in done.stderr
            assert "only 1 slot(s) of a frame, but codes.min_dwell_slots is 4" in done.stderr
        assert bench.served.surface.mode == "play"


@pytest.mark.parametrize(("most", "dwell"), [(2, 1), (None, 3), (4, 2)])
def test_a_scripts_table_passes_only_if_every_order_of_frames_keeps_the_limits(
    tmp_path, most, dwell
):
    bench = Disturbed(tmp_path)
    edit(bench.path, codes={"max_switchings": most, "min_dwell_slots": dwell})
    with app.open_bench(bench.path, hooks=bench.hooks()) as opened:
        for code in product((0, 1), repeat=8):
            table, bench.table = np.zeros((2, 16, 8), int), None
            table[1, 14 + sum(code) % 2] = code  # The table's very last code is a case apart.
            stay = min(len(list(run)) for _, run in groupby(code))
            allowed = stay >= dwell and most_switchings(table) <= (most or 8)
            assert Timing(8, most, dwell).allows(table).all() == allowed
            if allowed:
                opened.surface.upload(table)
            else:
                with pytest.raises(InputError, match="diodes' limits"):
                    opened.surface.upload(table)
            assert (bench.table is table) == allowed


def test_refinement_keeps_to_the_benchs_limits_though_the_result_has_none(tmp_path):
    bench = Disturbed(tmp_path, coupling_db=-12)
    calibrated = app.calibrate(bench.path, tmp_path / "cal", hooks=bench.hooks())
    pulses = app.map_codes(calibrated, method="pulse", slots=8)
    edit(bench.path, codes={"max_switchings": 2})
    result = app.measure(bench.path, pulses, tmp_path / "m", refine_rounds=1, hooks=bench.hooks())
    assert (result.states != pulses.states).any()
    assert most_switchings(bench.table) == 2


def test_batches_switch_no_faster_than_a_table_may(tmp_path):
    bench, patterns = Disturbed(tmp_path), np.eye(3, 16, dtype=int)
    bench.play, bench.load_batch, bench.step_through = Mock(), Mock(), Mock()
    edit(bench.path, codes=TIGHT)  # Two switchings in 16 slots of 100 us are one in 0.8 ms.
    with app.open_bench(bench.path, hooks=bench.hooks()) as opened:
        surface = opened.surface
        with pytest.raises(InputError, match="upload the table first"):
            surface.play([0, 1], 1.0)
        for store in (surface.load_batch, lambda batch: surface.upload(batch[:, :, None])):
            surface.upload(np.zeros((2, 16, 8), int))
            store(patterns)
            with pytest.raises(InputError, match=r"stay for 0\.0007 s.*need 0\.0008 s"):
                surface.play([0, 1, 2], 1e-4, 7)
        surface.play([0, 1, 2], 1e-4, 8)
        surface.step_through(1e-4, 2e-4)
        surface.step_through(1e-4, 1e-3)
    bench.play.assert_called_once_with([0, 1, 2], 1e-4, 8)
    waits_s = np.array([each.args for each in bench.step_through.call_args_list])
    assert waits_s == pytest.approx(np.array([[1e-4, 7e-4], [1e-4, 1e-3]]))


@pytest.mark.parametrize("driver", ["trtc", "line"])
def test_limits_neither_hide_nor_add_a_surfaces_methods(tmp_path, driver):
    with (
        lab(tmp_path, groups=(0,), surface=driver) as bench,
        app.open_bench(edit(bench.path, codes=TIGHT)) as opened,
    ):
        surface = opened.surface
        kinds = [isinstance(surface, kind) for kind in (FramedSurface, SteppingSurface)]
        methods = [hasattr(surface, name) for name in ("check_chains", "load_batch")]
    assert kinds + methods == [driver == "trtc"] * 4


@pytest.mark.parametrize("method", ["optimised", "pulse"])
def test_map_weights_says_when_weights_are_over_the_power_limit(method, recwarn):
    problem = Problem([[1e-3, 1e-3j]], [0], power_w=0.01)
    map_weights(problem, [[0.1], [0.1]], slots=4, method=method)
    assert not [each for each in recwarn if "power limit" in str(each.message)]
    with pytest.warns(UserWarning, match=r"1 of 2 elements: element 1 would radiate 0\.04 W"):
        map_weights(problem, [[0.1], [0.2]], slots=4, method=method)
