"""Choosing slots, constellations, code rates and bursts to suit the link, board and radio."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trtc_hw.air import AirFormat
from trtc_hw.air.format import FEWEST_PACKET_SYMBOLS, PACKET_OVERHEAD_BYTES, data_places
from trtc_hw.air.receiver import check_sample_rate
from trtc_hw.air.tracking import CLOCK_RANGE
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.table_plan import DEFAULT_SLOTS, Bursts, TablePlan, plan_table
from trtc_hw.app.sources import Source
from trtc_hw.app.transfer.mapped import EASY_SINR, MOST_PERIODS, Mapped, map_for_most_users
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.mapping import CONSTELLATIONS
from trtc_hw.mapping.model.carried import NOISE_DRAWS, gaussian_bits
from trtc_hw.mapping.model.constellations import Names

PACKET_SYMBOLS = 512
MOST_BURST_PACKETS = 16
# The turbo code works this far from the carried rate: in SINR, and then in bits for each coded bit.
SINR_MARGIN, RATE_MARGIN, HIGHEST_CODE_RATE = 10 ** (2 / 10), 0.04, 0.9
REACHABLE_SINR = 1.5  # below this, preambles are missed more often than not
_PERIODS = (1, 2, MOST_PERIODS)
_LIVE_SINR_SCATTER = 1.1  # of an estimate from one packet
_MAPPED_AGAIN_BELOW = 0.5  # the share of the expected SINR
_MOST_WHOLE_FRAMES = 1024


@dataclass(frozen=True, kw_only=True)
class TransferLimits:
    """What the bench allows, and what the caller has fixed."""

    controller: SurfaceCapabilities
    source: Source | None
    slot_s: float
    slots: int | None
    constellation: str | Names


@dataclass(frozen=True, eq=False, kw_only=True)
class TransferPlan:
    mapped: Mapped
    tiles: IntArray  # of each element
    sinr: FloatArray  # that each user is expected to have
    slot_s: float
    periods: int
    packet_symbols: int
    burst_packets: int
    whole_table: bool  # else each burst brings a table of its own frames

    @property
    def groups(self) -> IntArray:
        """Of each user."""
        return self.mapped.problem.groups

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
            live_sinr[user] >= EASY_SINR
            and lowered[group].packet_bytes == self.formats[group].packet_bytes
            for user, group in enumerate(self.groups)
            if short[user]
        )

    def noise_behind(self, live_sinr: FloatArray) -> FloatArray:
        """The noise in one period that explains each user's shortfall to `live_sinr`."""
        shortfall = np.maximum(1 / (live_sinr + 1e-9) - 1 / (self.sinr + 1e-9), 0)
        more_w = self.periods * self.mapped.signal_w * shortfall
        return np.asarray(self.mapped.problem.noise_w + more_w)

    def listening_s(self, packets: int) -> float:
        return _listening_symbols(packets, self.packet_symbols) * self.symbol_s


def table_for(result: Result, limits: TransferLimits) -> TablePlan:
    """The slots and frames to send with. A controller that cannot hold them is refused."""
    controller, settings = limits.controller, result.experiment.codes
    if not controller.time_modulation:
        raise InputError(
            f"{controller.identity} has no time modulation, so it cannot send data: "
            "that needs a controller with the trtc firmware"
        )
    most_slots = settings.slots or DEFAULT_SLOTS
    if result.codes is not None and not result.codes.static:
        most_slots = result.codes.states.shape[2]
    asked = {"slots": limits.slots, "constellation": limits.constellation}
    return plan_table(
        settings.model_copy(update=asked),
        len(result.tiles),
        result.experiment.group_count,
        controller,
        Bursts(most_slots, captured_slots=_capture_symbols(limits, 1)),
    )


def plan_link(
    result: Result, limits: TransferLimits, live_noise_w: FloatArray | None = None
) -> TransferPlan:
    """The plan for the link that `result` predicts, or for the noise that a test burst showed."""
    table = table_for(result, limits)
    mapped = map_for_most_users(result, table, limits.constellation, live_noise_w)
    slots, noise_w = table.slots, mapped.problem.noise_w
    in_reach = mapped.sinr(noise_w / MOST_PERIODS) >= REACHABLE_SINR
    periods = next(
        (n for n in _PERIODS if np.all(mapped.sinr(noise_w / n)[in_reach] >= EASY_SINR)),
        MOST_PERIODS,
    )

    whole_table = math.prod(mapped.sizes) <= min(table.frames, _MOST_WHOLE_FRAMES)
    burst_symbols = min(limits.controller.max_sequence, math.inf if whole_table else table.frames)
    capture_symbols = _capture_symbols(limits, slots * periods)
    packet_symbols = int(min(PACKET_SYMBOLS, burst_symbols, capture_symbols / 2)) // 16 * 16
    if packet_symbols < FEWEST_PACKET_SYMBOLS:
        raise _too_short(limits, burst_symbols, slots * periods)
    most_packets = min(burst_symbols, capture_symbols - packet_symbols) // packet_symbols
    plan = TransferPlan(
        mapped=mapped,
        tiles=result.tiles,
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
