"""The generators' driver, judged by what comes out of an emulator's connector."""

from contextlib import closing, contextmanager

import pytest

from tests.drivers.vna.rigs import refuse, served, talk
from trtc_hw.drivers.generator import open_generator
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.sim.faults import Fault, FaultyLink
from trtc_hw.sim.generator import GENERATOR_MODELS, EmulatedGenerator

CARRIER = pytest.approx((1e-4, 5.5e9), rel=1e-12)
LEFT_BEHIND = {
    "smb": ("POW:OFFS -20", "FREQ:MODE SWE", "POW:MODE SWE", "MOD:STAT ON"),
    "sgs": ("POW:OFFS -20", "IQ:STAT ON", "PULM:STAT ON"),
    "mxg": ("POW:OFFS -20", "FREQ:MODE LIST", "OUTP:MOD ON", "POW:REF 5", "POW:REF:STAT ON"),
    "ssg": ("POW:OFFS -20", "SWE:STAT FREQ", "MOD ON"),
    "dsg": ("LEV:OFFS -20", "SWE:STAT LEV", "MOD:STAT ON"),
}


class Watched(EmulatedGenerator):
    most_w = 0.0

    def _dispatch(self, header, arguments):
        answer = super()._dispatch(header, arguments)
        self.most_w = max(self.most_w, self.output()[0])
        return answer

    def queue_error(self, code, text):
        self.refusals = [*getattr(self, "refusals", ()), text]
        super().queue_error(code, text)


@contextmanager
def rig(model="smb", wire="socket", **options):
    device = Watched(model)
    link = FaultyLink(device)
    with (
        served(link, wire=wire) as resource,
        closing(open_generator(resource, **options)) as generator,
    ):
        yield generator, device, link


@pytest.mark.parametrize("model", GENERATOR_MODELS)
def test_the_last_users_settings_are_undone_and_never_raise_the_output(model):
    with rig(model) as (generator, device, _):
        talk(device, *LEFT_BEHIND[model], "FREQ:OFFS 1e6", "UNIT:POW DBUV", "OUTP ON")
        assert generator.rf_on(5.5e9, -10) == -10
        assert device.output() == CARRIER
        assert device.most_w == pytest.approx(1e-4)
        assert not hasattr(device, "refusals")
        generator.retune(5.500005e9)
        assert device.output() == pytest.approx((1e-4, 5.500005e9), rel=1e-12)
        assert generator.faults() == []
        assert generator.rf_off()
        assert device.output()[0] == 0
        with pytest.raises(InputError, match="before retuning"):
            generator.retune(5.5e9)


@pytest.mark.parametrize("model", ["smb", "sgs", "mxg", "dsg"])
def test_the_owners_limit_is_neither_raised_nor_passed_over(model):
    with rig(model) as (generator, device, _):
        device.limit_dbm = -15
        with pytest.raises(DeviceError, match=r"generator at .* own power limit of -15 dBm"):
            generator.rf_on(5.5e9, -10)
        assert (device.limit_dbm, device.most_w) == (-15, 0)


def test_a_limit_that_is_switched_off_does_not_count():
    with rig("mxg", "hislip") as (generator, device, _):
        device.limit_dbm, device.limit_is_on = -15, False
        generator.rf_on(5.5e9, -10)
        assert device.output() == CARRIER


@pytest.mark.parametrize(
    ("header", "handler", "cause"),
    [
        ("[:SOURce]:POWer[:LEVel][:IMMediate][:AMPLitude]?", lambda _: "3", "3 dBm, above the -10"),
        ("[:SOURce]:FREQuency[:CW]", refuse, "Undefined header.* after FREQ 5500000000"),
        ("[:SOURce]:POWer[:LEVel][:IMMediate]:OFFSet?", lambda _: "-20", "did not take POW:OFFS"),
    ],
)
def test_rf_stays_off_unless_the_settings_read_back(header, handler, cause):
    with rig() as (generator, device, _):
        device.on(header, handler, 1)
        with pytest.raises(DeviceError, match=cause):
            generator.rf_on(5.5e9, -10)
        assert device.most_w == 0


def test_a_model_that_lacks_a_setting_still_works():
    with rig("ssg") as (generator, device, _):
        for header in ("UNIT:POWer", "UNIT:POWer?", "SYSTem:ERRor[:NEXT]?"):
            device.on(header, refuse, 1)
        generator.rf_on(5.5e9, -10)
        assert device.output() == CARRIER


def test_it_says_how_the_output_has_changed():
    with rig("mxg", "vxi11") as (generator, device, _):
        generator.rf_on(5.5e9, -10)
        talk(device, "POW -20", "OUTP OFF")
        device.questionable = 1 << 5
        power, output, lock = generator.faults()
        assert "-20 dBm" in power and output == "its output is off" and "unlocked" in lock
        with pytest.raises(DeviceError, match="no steady carrier: its synthesiser is unlocked"):
            generator.rf_on(5.5e9, -10)


def test_an_output_that_will_not_turn_off_is_a_fault():
    with rig() as (generator, device, _):
        generator.rf_on(5.5e9, -10)
        device.stuck_on = True
        with pytest.raises(DeviceError, match=r"generator at .* will not turn off.* still be on"):
            generator.rf_off()


@pytest.mark.parametrize("fault", [Fault.LOST, Fault.HANG_UP, Fault.LOST_REQUEST])
def test_it_turns_off_through_a_link_fault(fault):
    with rig(timeout_s=0.5) as (generator, device, link):
        generator.rf_on(5.5e9, -10)
        link.strike(fault)
        assert generator.rf_off()
        assert link.injected and not device.rf_on


def test_an_off_command_that_goes_astray_is_sent_again():
    with rig() as (generator, device, _):
        generator.rf_on(5.5e9, -10)
        device.on("OUTPut[:STATe]", lambda _: device.on("OUTPut[:STATe]", device._switch, 1), 1)
        assert generator.rf_off() and not device.rf_on


def test_an_identity_may_have_bytes_above_127_and_an_unknown_one_needs_a_dialect():
    device = EmulatedGenerator("smb")
    device.identity = "M\xfcller,X1,\xb5123,1.0"
    with served(device) as resource:
        with pytest.raises(DeviceError, match=r"M\?ller.* generator.dialect"):
            open_generator(resource)
        with closing(open_generator(resource, dialect="smb")) as generator:
            generator.rf_on(5.5e9, -10)
            assert device.output() == CARRIER
