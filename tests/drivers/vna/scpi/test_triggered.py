"""One point for each external trigger: the driver, and the emulators' trigger input."""

import time
from dataclasses import replace

import numpy as np
import pytest

from tests.drivers.vna.rigs import CW, SWEEP, Planted, emulated, refuse, talk
from trtc_hw.devices import TriggeredAnalyser
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.sim.faults import Fault
from trtc_hw.sim.vnas import MODELS, emulate_vna

TRIGGERED = ("pna", "ena", "znb", "zva")
USERS = replace(CW, parameters=("S21", "S31"))
each_family = pytest.mark.parametrize("model", TRIGGERED)


def play(rig, points, period_s):
    """Act as the controller: pattern k is state k of the planted device."""
    for step in range(points):
        rig.dut.state = step
        rig.device.trigger_input.pulse(step * period_s)


def batch(rig, analyser, points=12, speed=1):
    limits = analyser.trigger_limits()
    analyser.arm(points)
    for _ in range(limits.passes):
        play(rig, points, limits.point_s / speed)
    return analyser.collect()


def truth(states, settings=USERS):
    dut, columns = Planted(), []
    for dut.state in states:
        columns.append([dut.truth(name, settings.start_hz) for name in settings.parameters])
    return np.transpose(columns)


def state_of(device):
    sweeper = device.sweeper
    flags = {name: value for name, value in vars(device).items() if isinstance(value, bool)}
    flags.pop("completion_requested", None)
    sweep = (sweeper.points, sweeper.bandwidth_hz, sweeper.averaging, device.awaits_triggers)
    return dict(device.choices), dict(device.numbers), flags, sweep


@pytest.mark.parametrize(
    ("model", "wire"), [("pna", "socket"), ("ena", "vxi11"), ("znb", "hislip"), ("zva", "socket")]
)
def test_each_pulse_gives_one_point_for_every_user_in_few_messages(model, wire):
    with emulated(model, wire) as rig:
        sent = []
        analyser = rig.ready(USERS, trace=lambda _, event, data: sent.append(event == "sent"))
        assert isinstance(analyser, TriggeredAnalyser)
        assert analyser.trigger_limits().passes == 1
        np.testing.assert_allclose(batch(rig, analyser, 2), truth(range(2)))
        sent.clear()
        np.testing.assert_allclose(batch(rig, analyser, 300), truth(range(300)))
        assert sum(sent) <= 6
        assert not rig.device.errors


@pytest.mark.parametrize(
    ("model", "left", "parameters", "passes"),
    [
        ("pna", "SENS:COUP NONE", ("S21", "S31"), 3),  # one trace at a time, with the preset S11
        ("pna", "CALC:PAR:EXT 'theirs',S12", ("S21", "S31"), 2),
        ("ena", "", ("S21", "S12", "S31"), 2),
        ("znb", "", ("S21", "S12", "S31"), 1),
    ],
)
def test_the_passes_are_those_that_the_instrument_needs(model, left, parameters, passes):
    settings = replace(CW, parameters=parameters)
    with emulated(model) as rig:
        talk(rig.device, left)
        analyser = rig.ready(settings)
        assert analyser.trigger_limits().passes == passes
        np.testing.assert_allclose(batch(rig, analyser), truth(range(12), settings))


@each_family
@pytest.mark.parametrize("cause", ["dropped", "too early", "no cable"])
def test_missing_points_give_none_and_the_next_batch_is_whole(model, cause):
    with emulated(model) as rig:
        analyser = rig.ready(USERS)
        if cause == "dropped":
            rig.device.trigger_input.drop(after=5)
            assert batch(rig, analyser) is None
        elif cause == "too early":
            assert batch(rig, analyser, speed=1.5) is None
            assert rig.device.trigger_input.skipped == 6
        else:
            analyser.arm(12)
            assert analyser.collect() is None
        np.testing.assert_allclose(batch(rig, analyser), truth(range(12)))


def test_a_doubled_pulse_shifts_the_later_points():
    with emulated("ena") as rig:
        analyser = rig.ready(USERS)
        rig.device.trigger_input.double(after=2)
        np.testing.assert_allclose(batch(rig, analyser, 5), truth([0, 1, 2, 2, 3]))
        assert rig.device.trigger_input.injected == [(2, "doubled")]


@each_family
def test_a_late_point_is_taken_across_the_latch(model):
    with emulated(model) as rig:
        analyser, cable = rig.ready(USERS), rig.device.trigger_input
        cable.delay(after=0, late=0.25)
        cable.double(after=1, late=0.4)
        analyser.arm(4)
        for step in range(3):
            cable.pulse(step)
            rig.dut.change()
            cable.panel_changed(step + 0.9)
        shares = [[0.75, 0, 0, 0], [0.25, 1, 0.6, 0], [0, 0, 0.4, 1]]
        np.testing.assert_allclose(analyser.collect(), truth(range(3)) @ shares)


def test_a_pna_that_accepts_triggers_before_it_is_armed_is_told_not_to():
    with emulated("pna") as rig:
        talk(rig.device, "CONT:SIGN:TRIG:ATBA 1")
        analyser, cable = rig.ready(USERS), rig.device.trigger_input

        def after_a_spare_pulse():
            rig.dut.state = 9
            cable.pulse(0)
            return batch(rig, analyser, 3)

        batch(rig, analyser, 3)
        np.testing.assert_allclose(after_a_spare_pulse(), truth([0, 1, 2]))
        talk(rig.device, "CONT:SIGN:TRIG:ATBA 1")
        np.testing.assert_allclose(after_a_spare_pulse(), truth([9, 0, 1]))
        talk(rig.device, "CONT:SIGN:TRIG:ATBA 0")
        analyser.restore_trigger()
        assert cable.remembers


def test_pulses_are_spoilt_at_a_seeded_rate():
    inputs = [emulate_vna("pna", Planted()).trigger_input for _ in range(3)]
    for trigger_input, seed in zip(inputs, (1, 1, 2), strict=True):
        trigger_input.spoil(0.1, seed)
        for step in range(2000):
            trigger_input.pulse(step)
    assert inputs[0].injected == inputs[1].injected != inputs[2].injected
    kinds = [kind for _, kind in inputs[0].injected]
    assert 70 < kinds.count("dropped") < 130 and 70 < kinds.count("doubled") < 130


def test_a_pattern_that_changes_during_a_point_is_mixed_into_it():
    with emulated("ena") as rig:
        analyser, cable = rig.ready(USERS), rig.device.trigger_input
        analyser.arm(2)
        cable.pulse(0)
        rig.dut.change()
        cable.panel_changed(150e-6 + 0.75e-3)
        cable.pulse(1)
        rig.dut.change()
        cable.panel_changed(1.1)
        np.testing.assert_allclose(analyser.collect(), truth([0, 1]) @ [[0.75, 0], [0.25, 1]])


@each_family
def test_averages_become_a_narrower_bandwidth(model):
    with emulated(model) as rig:
        analyser = rig.ready(replace(USERS, averages=4))
        np.testing.assert_allclose(batch(rig, analyser), truth(range(12)))
        assert rig.dut.sweeps[-1][2] == 200  # 250 Hz would be rounded up to 300 Hz.
        assert 5e-3 < analyser.trigger_limits().point_s < 6e-3


def test_averages_that_no_bandwidth_can_match_are_refused():
    with emulated("ena") as rig:
        settings = replace(USERS, averages=4, if_bandwidth_hz=20)
        analyser = rig.ready(settings)
        with pytest.raises(
            InputError, match="4 averages at 20 Hz: that needs an IF bandwidth of 5"
        ):
            analyser.trigger_limits()
        rig.assert_reads(analyser, settings)


@pytest.mark.parametrize("model", [m for m in MODELS if m not in (*TRIGGERED, "zna")])
def test_other_instruments_are_refused_by_name_before_any_reading(model):
    with emulated(model) as rig:
        analyser = rig.ready()
        rig.dut.sweeps.clear()
        for call in (analyser.trigger_limits, lambda: analyser.arm(5)):
            with pytest.raises(InputError, match="cannot be triggered point by point") as caught:
                call()
            assert analyser.identity in str(caught.value)
        assert not rig.dut.sweeps


def test_calls_that_make_no_sense_are_refused():
    with emulated("ena") as rig:
        analyser = rig.ready(SWEEP)
        with pytest.raises(InputError, match="one frequency only"):
            analyser.trigger_limits()
        analyser.configure(CW)
        with pytest.raises(InputError, match="arm the VNA"):
            analyser.collect()
        for points in (1, 1602):
            with pytest.raises(InputError, match=f"2 to 1601 points, not {points}"):
                analyser.arm(points)


LEFT = {
    "pna": "TRIG:SLOP NEG;ROUTE:INP MATH;:SENS:SWE:TRIG:DEL 0.5",
    "ena": "TRIG:EXT:SLOP NEG;DEL 0.5",
    "znb": "TRIG:SLOP NEG;HOLD 0.5;LINK 'SEGM'",
}


@pytest.mark.parametrize("model", LEFT)
@pytest.mark.parametrize("ending", ["restore_trigger", "read", "rf_off", "close"])
def test_the_trigger_settings_are_put_back_even_in_mid_sweep(model, ending):
    settings = replace(USERS, averages=2)
    with emulated(model) as rig:
        talk(rig.device, LEFT[model])
        analyser = rig.ready(settings)
        before = state_of(rig.device)
        np.testing.assert_allclose(batch(rig, analyser), truth(range(12)))
        analyser.arm(5)
        assert state_of(rig.device) != before
        getattr(analyser, ending)()
        assert state_of(rig.device) == before
        assert not rig.device.errors
        if ending in ("restore_trigger", "read"):
            rig.assert_reads(analyser, settings)
            np.testing.assert_allclose(batch(rig, analyser), truth(range(12)))


@pytest.mark.parametrize("model", LEFT)
def test_closing_after_a_fault_puts_the_settings_back(model):
    with emulated(model) as rig:
        analyser = rig.ready(USERS, retries=0)
        before = state_of(rig.device)
        analyser.arm(5)
        rig.link.strike(Fault.HANG_UP)
        with pytest.raises(DeviceError, match=r"VNA at .*no reply to SENS1:SWE:POIN\?"):
            analyser.collect()
        analyser.close()
        assert state_of(rig.device) == before


@pytest.mark.parametrize("model", LEFT)
@pytest.mark.parametrize("fault", [Fault.HANG_UP, Fault.REPEATED])
def test_a_link_fault_costs_one_batch_at_most(model, fault):
    with emulated(model) as rig:
        analyser = rig.ready(USERS)
        before = state_of(rig.device)
        batch(rig, analyser)
        for position in range(4):
            rig.link.strike(fault, after=position)
            if (readings := batch(rig, analyser)) is None:
                readings = batch(rig, analyser)
            np.testing.assert_allclose(readings, truth(range(12)))
        analyser.restore_trigger()
        assert state_of(rig.device) == before


@each_family
def test_a_program_that_died_while_armed_does_not_stop_the_next(model):
    with emulated(model) as rig:
        first = rig.ready(USERS)
        first.arm(5)
        first._channel.saved.clear()  # It gets no chance to restore anything.
        second = rig.ready(USERS)
        rig.assert_reads(second, USERS)
        np.testing.assert_allclose(batch(rig, second), truth(range(12)))


def test_a_pna_without_the_ready_query_or_the_bnc_connector_works():
    with emulated("pna") as rig:
        rig.device.on("TRIGger:STATus:READy?", refuse, 1)
        rig.device.on("TRIGger[:SEQuence]:ROUTE:INPut?", refuse)
        np.testing.assert_allclose(batch(rig, rig.ready(USERS, retries=0)), truth(range(12)))


def test_arming_waits_until_the_instrument_is_ready():
    with emulated("pna") as rig:
        analyser = rig.ready(retries=0)
        analyser.trigger_limits()
        answers = ["0", "0", "1"]
        rig.device.on("TRIGger:STATus:READy?", lambda _: answers.pop(0), 1)
        analyser.arm(5)
        assert not answers
        rig.device.on("TRIGger:STATus:READy?", lambda _: "soon", 1)
        with pytest.raises(DeviceError, match=r"VNA at .*unexpected reply to .*READ\? MEAS.*soon"):
            analyser.arm(5)


def test_an_error_in_a_triggered_sweep_voids_it():
    with emulated("znb") as rig:
        analyser = rig.ready(USERS)
        analyser.arm(3)
        play(rig, 3, 1)
        rig.device.queue_error(-211, "Trigger event missed")
        assert analyser.collect() is None
        analyser.arm(3)
        play(rig, 3, 1)
        rig.device.queue_error(-300, "Overload")
        with pytest.raises(DeviceError, match=r"Overload.* after a triggered sweep"):
            analyser.collect()


@pytest.mark.parametrize("model", MODELS)
def test_an_emulator_can_take_a_time_for_each_reading(model):
    with emulated(model, reading_s=0.05) as rig:
        analyser = rig.ready()
        began = time.monotonic()
        rig.assert_reads(analyser)
        assert time.monotonic() - began > 0.045
