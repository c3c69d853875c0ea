"""Choosing slots, constellations, code rates and bursts to suit the link, board and radio."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from trtc_hw.air import AirFormat
from trtc_hw.air.format import FEWEST_PACKET_SYMBOLS, PACKET_OVERHEAD_BYTES, data_places
from trtc_hw.air.receiver import check_sample_rate
from trtc_hw.air.tracking import CLOCK_RANGE
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.table_plan import DEFAULT_SLOTS, FEWEST_SLOTS, check_dwell
from trtc_hw.app.steps.map import modulator_of
from trtc_hw.app.steps.solve import problem_of, solve_weights
from trtc_hw.app.transfer.sources import Source
from trtc_hw.app.validation import changed
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.mapping import CONSTELLATIONS, Codes
from trtc_hw.mapping.model.carried import NOISE_DRAWS, fitted_gain, gaussian_bits
from trtc_hw.mapping.model.constellations import AUTO, constellation_names, is_auto, sizes_of
from trtc_hw.rates import Rates

SAMPLES_PER_SLOT = 10  # with fewer, the samples blur the slots' edges by enough to cost SINR
PACKET_SYMBOLS = 512
MOST_BURST_PACKETS = 16
STEPPED_FRAMES = 64
# The turbo code works this far from the carried rate: in SINR, and then in bits for each coded bit.
SINR_MARGIN, RATE_MARGIN, HIGHEST_CODE_RATE = 10 ** (2 / 10), 0.04, 0.9
REACHABLE_SINR = 1.5  # below this, preambles are missed more often than not
_SERVED_SINR = 2.0  # in reach, with some margin
_EASY_SINR = 4.0  # below this, other weights are tried, and then more periods in a symbol
_PERIODS = (1, 2, 4)
_LIVE_SINR_SCATTER = 1.1  # of an estimate from one packet
_MAPPED_AGAIN_BELOW = 0.5  # the share of the expected SINR
# A table of this many frames can hold just those of one burst, whatever the constellations.
FRAMES_FOR_ANY_BURST = 256
_MOST_WHOLE_FRAMES = 1024


@dataclass(frozen=True, kw_only=True)
class TransferLimits:
    """What the bench allows, and what the caller has fixed."""

    controller: SurfaceCapabilities
    source: Source | None
    slot_s: float
    slots: int | None = None
    constellation: str | None = None

    def frames(self, slots: int) -> int:
        return min(self.controller.max_frames, self.controller.table_patterns // slots)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mapped:
    """A way from labels to states, and what it is predicted to deliver."""

    constellations: tuple[str, ...]
    slots: int
    encode: Callable[[IntArray], IntArray]  # groups x T -> T x tiles x slots
    tiles: IntArray  # of each element
    rates: Rates
    signal_w: FloatArray  # at each user
    noise_w: FloatArray  # that `rates` allow for
    sample: Callable[[], Codes]  # a few frames to step through
    measured: Codes | None  # frames that the result has stepped through, with its readings

    @property
    def sizes(self) -> tuple[int, ...]:
        return sizes_of(self.constellations)

    def sinr(self, noise_w: FloatArray) -> FloatArray:
        """Each user's SINR with other noise."""
        sinr = self.rates.sinr
        return np.asarray(sinr / (1 + sinr * (noise_w - self.noise_w) / (self.signal_w + 1e-300)))


@dataclass(frozen=True, eq=False, kw_only=True)
class TransferPlan:
    mapped: Mapped
    groups: IntArray  # of each user
    sinr: FloatArray  # that each user is expected to have
    slot_s: float
    periods: int
    packet_symbols: int
    burst_packets: int
    whole_table: bool  # else each burst brings a table of its own frames

    @property
    def symbol_s(self) -> float:
        return self.formats[0].symbol_s

    @cached_property
    def formats(self) -> list[AirFormat]:
        """Each group's settings, with the code rate of its weakest user that is in reach."""
        formats, data_symbols = [], data_places(self.packet_symbols).size
        for group, name in enumerate(self.mapped.constellations):
            points, own = CONSTELLATIONS[name], self.sinr[self.groups == group]
            weakest = min(own[own >= REACHABLE_SINR], default=REACHABLE_SINR)
            size = int(_usable_bits(points, weakest) * data_symbols / 8)
            formats.append(
                AirFormat(
                    group=group,
                    points=points,
                    packet_bytes=max(size, PACKET_OVERHEAD_BYTES + 2),
                    packet_symbols=self.packet_symbols,
                    slot_s=self.slot_s,
                    slots=self.mapped.slots,
                    periods=self.periods,
                )
            )
        return formats

    def lowered_to(self, live_sinr: FloatArray) -> "TransferPlan":
        return replace(self, sinr=np.minimum(self.sinr, _LIVE_SINR_SCATTER * live_sinr))

    def suits(self, live_sinr: FloatArray) -> bool:
        """False if a user falls far short of its expected SINR, and that costs its group rate."""
        short = live_sinr < _MAPPED_AGAIN_BELOW * self.sinr
        lowered = self.lowered_to(live_sinr).formats
        return all(
            live_sinr[user] >= _EASY_SINR
            and lowered[group].packet_bytes == self.formats[group].packet_bytes
            for user, group in enumerate(self.groups)
            if short[user]
        )

    def listening_s(self, packets: int) -> float:
        return _listening_symbols(packets, self.packet_symbols) * self.symbol_s


def plan_link(result: Result, limits: TransferLimits) -> TransferPlan:
    """The plan for the link that `result` predicts."""
    slots = limits.slots or _slots(result, limits)
    noise_w, mapped = noise_of(result), _mapped_for_most_users(result, limits, slots)
    in_reach = mapped.sinr(noise_w / _PERIODS[-1]) >= REACHABLE_SINR
    periods = next(
        (n for n in _PERIODS if np.all(mapped.sinr(noise_w / n)[in_reach] >= _EASY_SINR)),
        _PERIODS[-1],
    )

    frames, table_frames = limits.frames(slots), math.prod(mapped.sizes)
    whole_table = table_frames <= min(frames, _MOST_WHOLE_FRAMES)
    burst_symbols = min(limits.controller.max_sequence, math.inf if whole_table else frames)
    capture_symbols = _capture_symbols(limits, slots * periods)
    packet_symbols = int(min(PACKET_SYMBOLS, burst_symbols, capture_symbols / 2)) // 16 * 16
    if packet_symbols < FEWEST_PACKET_SYMBOLS:
        raise _too_short(limits, burst_symbols, slots * periods)
    most_packets = min(burst_symbols, capture_symbols - packet_symbols) // packet_symbols
    plan = TransferPlan(
        mapped=mapped,
        groups=result.experiment.groups,
        sinr=mapped.sinr(noise_w / periods),
        slot_s=limits.slot_s,
        periods=periods,
        packet_symbols=packet_symbols,
        burst_packets=int(min(MOST_BURST_PACKETS, most_packets)),
        whole_table=whole_table,
    )
    if limits.source is not None:
        check_sample_rate(plan.formats[0], limits.source.sample_rate_hz)
    return plan


def with_more_noise(result: Result, plan: TransferPlan, live_sinr: FloatArray) -> Result:
    """`result` with the noise that explains each user's shortfall from `plan` to `live_sinr`."""
    shortfall = np.maximum(1 / (live_sinr + 1e-9) - 1 / (plan.sinr + 1e-9), 0)
    return _with_noise(result, noise_of(result) + plan.periods * plan.mapped.signal_w * shortfall)


def _with_noise(result: Result, noise_w: FloatArray) -> Result:
    users = tuple(
        user.model_copy(update={"noise_dbm": float(10 * np.log10(1000 * watts))})
        for user, watts in zip(result.experiment.users, noise_w, strict=True)
    )
    experiment = result.experiment.model_copy(update={"users": users})
    problem = result.problem and replace(result.problem, noise_w=noise_w)
    return replace(result, experiment=experiment, problem=problem, codes=None, measurement=None)


def check_controller(result: Result, limits: TransferLimits) -> None:
    """Refuse a controller that cannot send, or cannot hold the slots and constellations asked."""
    controller, groups = limits.controller, result.experiment.group_count
    if not controller.time_modulation:
        raise InputError(
            f"{controller.identity} has no time modulation, so it cannot send data: "
            "that needs a controller with the trtc firmware"
        )
    if limits.frames(FEWEST_SLOTS) < min(2**groups, FRAMES_FOR_ANY_BURST):
        raise InputError(
            f"{controller.identity} holds {controller.table_patterns} patterns of this panel, too "
            f"few for {groups} groups even with BPSK and {FEWEST_SLOTS} slots: "
            "use fewer groups or a larger board"
        )
    slots, wanted = limits.slots or _slots(result, limits), limits.constellation or AUTO
    check_dwell(result.experiment.codes, slots)
    names = constellation_names("bpsk" if is_auto(wanted) else wanted, groups)
    frames, needed = limits.frames(slots), math.prod(sizes_of(names))
    if frames < min(needed, FRAMES_FOR_ANY_BURST):
        raise InputError(
            f"{controller.identity} holds {frames} frames of {slots} slots, but "
            f"{' x '.join(names)} needs {needed:,}: use fewer slots or smaller constellations"
        )


def _slots(result: Result, limits: TransferLimits) -> int:
    """The result's slots, or the most below that which leave room for the constellations."""
    settings, groups = result.experiment.codes, result.experiment.group_count
    most = settings.slots or DEFAULT_SLOTS
    if result.codes is not None and not result.codes.static:
        most = result.codes.states.shape[2]
    fewest = min(most, max(FEWEST_SLOTS, 2 * settings.min_dwell_slots))
    # QPSK for as many groups as fit in 4 slots or more, or else BPSK in fewer.
    needs = [(2**bits, max(4, fewest)) for bits in range(2 * groups, groups - 1, -1)]
    needs.append((2**groups, fewest))
    if limits.constellation is not None and not is_auto(limits.constellation):
        needs = [(math.prod(sizes_of(constellation_names(limits.constellation, groups))), fewest)]
    for frames, least in needs:
        for slots in range(min(most, limits.controller.max_slots), least - 1, -1):
            heard = _capture_symbols(limits, slots) >= 2 * FRAMES_FOR_ANY_BURST or slots <= max(
                4, least
            )
            if limits.frames(slots) >= min(frames, FRAMES_FOR_ANY_BURST) and heard:
                return slots
    return fewest


def _mapped(result: Result, limits: TransferLimits, slots: int) -> Mapped:
    frames = limits.frames(slots)
    most_frames = None if frames >= FRAMES_FOR_ANY_BURST else frames
    own = result.codes
    if own is not None and (own.static or own.states.shape[2] != slots):
        own = None
    wanted = limits.constellation or AUTO
    if is_auto(wanted) and own is not None and is_auto(result.experiment.codes.constellation):
        fits = math.prod(sizes_of(own.constellations)) <= (most_frames or math.inf)
        wanted = own.constellation if fits else AUTO  # that choice has been made already
    if result.experiment.codes.method == "pulse":  # a baseline for tables, with no modulator
        codes = changed(result.experiment.codes, method="optimised")
        result = replace(result, experiment=changed(result.experiment, codes=codes))
    modulator = modulator_of(result, slots=slots, constellation=wanted, max_frames=most_frames)
    if own is not None and own.constellations != modulator.constellations:
        own = None
    measured = None
    if own is not None and result.measurement is not None:
        measured = replace(own, received=result.measurement.received)
    mapped = Mapped(
        constellations=modulator.constellations,
        slots=slots,
        encode=modulator.encode,
        tiles=result.tiles,
        rates=modulator.rates,
        signal_w=np.abs(modulator.gains) ** 2,
        noise_w=noise_of(result),
        sample=partial(modulator.sample, STEPPED_FRAMES),
        measured=measured,
    )
    return mapped if own is None or own.sampled else _with_table(mapped, own, result)


def _with_table(mapped: Mapped, table: Codes, result: Result) -> Mapped:
    """Send with the result's own whole table, which refinement may have corrected."""
    fits = map(fitted_gain, table.symbols[result.experiment.groups], table.received)
    return replace(
        mapped,
        encode=lambda labels: table.states[np.ravel_multi_index(tuple(labels), mapped.sizes)],
        rates=table.rates,
        signal_w=np.abs([gain for gain, _ in fits]) ** 2,
        sample=lambda: table,
    )


def _mapped_for_most_users(result: Result, limits: TransferLimits, slots: int) -> Mapped:
    """The highest sum of rates may starve a group, but every group has a file to get."""
    noise_w = noise_of(result) / _PERIODS[-1]

    def served(mapped: Mapped) -> tuple[int, int]:
        """How many users are served at all, and how many with one period."""
        easily = mapped.sinr(noise_of(result)) >= _EASY_SINR
        return int(np.sum(mapped.sinr(noise_w) >= _SERVED_SINR)), int(easily.sum())

    best = _mapped(result, limits, slots)
    if min(served(best)) == noise_w.size or (result.beams is not None and result.beams.given):
        return best
    # A user that not even the whole panel can reach must not bind the solver, so it is told that
    # this user has almost no noise.
    problem = problem_of(result)
    most_sinr = (np.abs(problem.channels) @ np.sqrt(problem.power_w)) ** 2 / noise_w
    relief = np.where(most_sinr < _SERVED_SINR, np.maximum(most_sinr, 1e-9) * 1e-6, 1)
    relieved = _with_noise(result, noise_of(result) * relief)
    fairer = _mapped(solve_weights(relieved, objective="max_min"), limits, slots)
    return max(best, fairer, key=served)


def noise_of(result: Result) -> FloatArray:
    return result.experiment.noise_w if result.problem is None else result.problem.noise_w


def _usable_bits(points: ComplexArray, sinr: float) -> float:
    """The bits a data symbol that the turbo code carries with few losses."""
    width = math.log2(points.size)
    rate = gaussian_bits(points, np.arange(points.size), sinr / SINR_MARGIN, NOISE_DRAWS) / width
    return width * min(rate - RATE_MARGIN, HIGHEST_CODE_RATE)


def _listening_symbols(packets: int, packet_symbols: int) -> float:
    """A loop and one packet more hold each packet whole, wherever they start."""
    return (packets + 1) * packet_symbols * (1 + 2 * CLOCK_RANGE)


def _capture_symbols(limits: TransferLimits, slots_per_symbol: int) -> float:
    """How many symbols the longest capture is sure to hold."""
    if limits.source is None:
        return math.inf
    samples = slots_per_symbol * limits.slot_s * limits.source.sample_rate_hz
    return (limits.source.most_samples - 1) / samples / (1 + 2 * CLOCK_RANGE)


def _too_short(limits: TransferLimits, burst_symbols: float, slots_per_symbol: int) -> InputError:
    if limits.source is None or burst_symbols < FEWEST_PACKET_SYMBOLS:
        return InputError(
            f"{limits.controller.identity} plays {burst_symbols:g} symbols in a burst, "
            f"but an air packet has at least {FEWEST_PACKET_SYMBOLS}"
        )
    return InputError(
        f"a capture holds {limits.source.most_samples:,} samples, which is "
        f"{_capture_symbols(limits, slots_per_symbol):.0f} symbols with slots of "
        f"{limits.slot_s:g} s, but the receiver needs {2 * FEWEST_PACKET_SYMBOLS}: use a lower "
        "capture.sample_rate_hz, a shorter codes.slot_s or fewer slots"
    )
