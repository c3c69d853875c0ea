"""Test bursts: what they show of each user's link, and the plan that follows from that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from trtc_hw.air import Packet, Reception
from trtc_hw.air.diagnosis import Diagnosis
from trtc_hw.air.format import FEWEST_PACKET_SYMBOLS, PACKET_OVERHEAD_BYTES, data_places
from trtc_hw.air.wander import Wander
from trtc_hw.app.results.result import Result
from trtc_hw.app.transfer.bursts import Burst, Transmitter
from trtc_hw.app.transfer.link import Link, UserLink
from trtc_hw.app.transfer.listening import Listener, Receivers
from trtc_hw.app.transfer.plan import REACHABLE_SINR, TransferPlan, quickest
from trtc_hw.app.transfer.planning import plan_transfer
from trtc_hw.app.transfer.station import Station
from trtc_hw.arrays import FloatArray
from trtc_hw.units import power_db

_MOST_ROUNDS, _MOST_ROUNDS_MOVED = 4, 2
_SCATTER = 1.12  # of an SINR that is estimated from one packet
_MUCH = 2.0  # a difference of SINR that calls for an explanation, or for another plan
_WORTH_CHANGING = 1.1  # the least gain in speed
_NEAR = 1.35  # A symbol that is within this factor of a tested one needs no test.
_SEARCH_STEP, _SECOND_LOOK = 8, 4  # how much longer a symbol is after silence, or a shortfall
_MOST_SEARCH_S = 25.0  # of listening for users that hear nothing
_TEST_SYMBOLS, _TEST_PACKETS, _TEST_CODE_RATE = 512, 4, 0.4
_LONG_PACKET_S, _SHORT_BURST_S = 0.5, 0.03

Timing = tuple[float, int]  # the slot time, and the periods in a symbol


class Probe(NamedTuple):
    """What one user made of one test burst."""

    timing: Timing
    symbol_s: float
    steady_sinr: float  # 0 if it heard nothing
    wander: Wander
    diagnosis: Diagnosis | None

    @property
    def wanders(self) -> bool:
        return self.steady_sinr > _MUCH * self.wander.sinr(self.steady_sinr, self.symbol_s)


@dataclass(frozen=True)
class Tested:
    plan: TransferPlan
    notes: tuple[str, ...] = ()
    doubts: tuple[tuple[int, str], ...] = ()  # each user that the plan does not serve, and why


class Prober:
    def __init__(self, station: Station, transmitter: Transmitter, receivers: Receivers) -> None:
        self._station, self._transmitter, self._receivers = station, transmitter, receivers
        self._rng, self._searched_s = np.random.default_rng(0), 0.0
        self._causes: dict[str, list[int]] = {}
        self._probes: dict[int, list[Probe]] = {}

    def tested(self, result: Result, plan: TransferPlan, link: Link) -> Tested:
        """`plan` if a test burst bears it out, or else a better one that was tested too."""
        limits, earlier, safe = plan.limits, [], list[TransferPlan]()
        rounds = _MOST_ROUNDS_MOVED if limits.hearing and limits.hearing.moved else _MOST_ROUNDS
        for left in reversed(range(rounds)):
            probes = self._probe_all(plan)
            link = self._learned(link, plan, probes)
            heard = [[each for each in own if each.steady_sinr] for own in probes.values()]
            if not any(heard) or self._holds(plan, link):
                live = link.sinr(plan.mapped.gains, np.array([plan.choice.symbol_s]))[:, 0]
                if any(heard) or not safe:
                    safe = [replace(plan, choice=replace(plan.choice, sinr=live))]
                break
            mapped, timings = plan.mapped, sorted({each.timing for own in heard for each in own})
            choice = quickest(
                limits, link, mapped.slots, mapped.constellations, mapped.gains, timings
            )
            safe.append(replace(plan, choice=choice))
            if not left:
                break
            earlier.append(mapped)
            with self._station.source_off():
                fresh = plan_transfer(result, limits, link, earlier)
            if not all(fresh.choice.merit.beats(x.choice.merit, _WORTH_CHANGING) for x in safe):
                break
            if (
                fresh.mapped is mapped
                and 1 / _NEAR < fresh.choice.symbol_s / choice.symbol_s < _NEAR
            ):
                safe.append(fresh)
                break
            plan = fresh
        plan = min(safe, key=lambda each: each.choice.merit)
        doubted = [user for user in self._probes if plan.choice.sinr[user] < REACHABLE_SINR]
        doubts = tuple((user, self._doubt(user)) for user in doubted)
        return Tested(plan, tuple(self._notes(result)), doubts)

    def measure_latency(self, plan: TransferPlan) -> None:
        """Let the receivers find how old their streams really are."""
        burst = self._test_burst(plan, (plan.choice.slot_s, plan.choice.periods))
        groups = zip(plan.limits.loads, burst.plan.formats, burst.packets, strict=True)
        sent = {user: (air, packets) for load, air, packets in groups for user in load.users}
        self._transmitter.play(burst)
        self._receivers.measure_latency(sent, burst.listening_s)

    def _probe_all(self, plan: TransferPlan) -> dict[int, list[Probe]]:
        wanted = {user for load in plan.limits.loads for user in load.users}
        probes: dict[int, list[Probe]] = {}
        for users in self._station.visits(wanted):
            probes |= self._probe_visit(plan, users)
        for user, own in probes.items():
            self._probes.setdefault(user, []).extend(own)
        return probes

    def _probe_visit(self, plan: TransferPlan, users: Sequence[int]) -> dict[int, list[Probe]]:
        """The plan's own symbol, and then others that show why a user heard little or nothing.

        They all play from the same table.
        """
        probes: dict[int, list[Probe]] = {user: [] for user in users}
        choice, timings = plan.choice, plan.limits.timings(plan.choice.slots)
        own = choice.slot_s, choice.periods

        def probe(timing: Timing, listening: Sequence[int]) -> None:
            for user, found in self._probe(plan, timing, listening).items():
                probes[user].append(found)

        def nearest(factor: float) -> Timing:
            return min(timings, key=lambda t: abs(math.log(math.prod(t) / math.prod(own) / factor)))

        def is_sought(user: int, longer: bool) -> bool:
            last = probes[user][-1]
            hopeless = ("other_group", "gaps", "wander") if longer else ("other_group",)
            cause = last.diagnosis and last.diagnosis.cause
            return not last.steady_sinr and user in plan.mapped.users and cause not in hopeless

        probe(own, users)
        longer = [nearest(_SEARCH_STEP**step) for step in range(1, 6)]
        for timing in dict.fromkeys([own, timings[0], *longer]):
            is_longer = math.prod(timing) > math.prod(own)
            sought = [user for user in users if is_sought(user, is_longer)]
            if sought and self._searched_s < _MOST_SEARCH_S:
                self._searched_s += self._receivers.due_s(
                    len(sought), self._test_burst(plan, timing).listening_s
                )
                probe(timing, sought)
        short = [user for user in users if self._falls_short(plan, user, probes[user][-1])]
        other = nearest(_SECOND_LOOK)
        other = other if math.prod(other) >= 2 * math.prod(own) else nearest(1 / _SECOND_LOOK)
        if short and other != own:
            probe(other, short)
        return probes

    def _falls_short(self, plan: TransferPlan, user: int, probe: Probe) -> bool:
        choice, sinr = plan.choice, probe.steady_sinr
        is_own = probe.timing == (choice.slot_s, choice.periods)
        is_short = 0 < _MUCH * sinr < choice.sinr[user] and not plan.carries(user, sinr)
        return is_own and is_short and not probe.wanders

    def _test_burst(self, plan: TransferPlan, timing: Timing) -> Burst:
        """Random packets at a low code rate, since one that is decoded is measured best."""
        choice, limits = replace(plan.choice, slot_s=timing[0], periods=timing[1]), plan.limits
        held = min(
            limits.controller.max_sequence,
            math.inf if choice.whole_table else limits.room(choice.slots),
            float(limits.capture_symbols(choice.symbol_s)) / 2,
        )
        symbols = int(min(_TEST_SYMBOLS, held, _LONG_PACKET_S / choice.symbol_s)) // 16 * 16
        symbols = max(symbols, FEWEST_PACKET_SYMBOLS)
        count = min(_TEST_PACKETS, held // symbols, _SHORT_BURST_S // (symbols * choice.symbol_s))
        numbers = range(max(int(count), 1) if choice.whole_table else 1)
        sizes = [
            min(air.code_rate, _TEST_CODE_RATE) * air.bits_per_symbol * data_places(symbols).size
            for air in plan.formats
        ]
        payloads = tuple(max(int(size / 8) - PACKET_OVERHEAD_BYTES, 2) for size in sizes)
        choice = replace(choice, packet_symbols=symbols, payload_bytes=payloads)
        # One packet of each file is never sent, so that every reception has a diagnosis.
        files = [
            [Packet(n, len(numbers) + 1, self._rng.bytes(k)) for n in numbers] for k in payloads
        ]
        return Burst.of(replace(plan, choice=choice), files, [numbers] * len(files), 0)

    def _probe(self, plan: TransferPlan, timing: Timing, users: Sequence[int]) -> dict[int, Probe]:
        self._station.opened.hooks.progress("test", 0, 0)
        burst, groups = self._test_burst(plan, timing), plan.mapped.problem.groups
        formats, count = burst.plan.formats, burst.packets[0][0].count
        listeners = [
            Listener(k, Reception(formats[groups[k]], count, formats), burst.packets[groups[k]])
            for k in users
        ]
        self._transmitter.play(burst)
        for decoding in self._receivers.capture(listeners, burst.listening_s, burst.packets):
            decoding.result()
        probes = {}
        for listener in listeners:
            heard, symbol_s = listener.reception, burst.plan.choice.symbol_s
            diagnosis = heard.diagnosis
            is_own = diagnosis is None or diagnosis.cause != "other_group"
            sinr, wander = (heard.steady_sinr or 0.0) * is_own, heard.wander or Wander()
            probes[listener.user] = Probe(timing, symbol_s, sinr, wander, diagnosis)
        return probes

    def _learned(self, link: Link, plan: TransferPlan, probes: dict[int, list[Probe]]) -> Link:
        users = list(link.users)
        for user, own in probes.items():
            users[user], cause = _fitted(users[user], plan, user, own)
            if cause is not None and not any(user in named for named in self._causes.values()):
                self._causes.setdefault(cause, []).append(user)
        found = (each.diagnosis for own in probes.values() for each in own)
        gaps = any(each is not None and each.cause == "gaps" for each in found)
        return Link(tuple(users), link.has_gaps or gaps)

    def _holds(self, plan: TransferPlan, link: Link) -> bool:
        live, expected = link.sinr(plan.mapped.gains, np.array([plan.choice.symbol_s])), plan.choice
        lacking = (user for load in plan.limits.loads for user in load.users)
        return not link.has_gaps and all(
            plan.carries(user, _SCATTER * live[user, 0])
            and live[user, 0] < _MUCH * expected.sinr[user]
            for user in lacking
            if user in plan.mapped.users
        )

    def _doubt(self, user: int) -> str:
        probes = self._probes[user]
        if wandering := [each for each in probes if each.wanders]:
            shortest_us = 1e6 * min(each.symbol_s for each in wandering)
            return (
                f"in test bursts its carrier wandered too much even for symbols of "
                f"{shortest_us:,.0f} us: lock the radio and the source to one reference, or use a "
                "board and a sample rate that allow shorter slots"
            )
        if best := max(each.steady_sinr for each in probes):
            return f"test bursts gave it an SINR of {power_db(best):.1f} dB at most"
        shortest, longest = (1e6 * f(each.symbol_s for each in probes) for f in (min, max))
        span = f"{shortest:,.0f}" + f" to {longest:,.0f}" * (longest > shortest)
        text = f"it heard none of {len(probes)} test burst(s), with symbols of {span} us"
        if any(each.diagnosis and each.diagnosis.cause == "interference" for each in probes):
            text += "; against wander, lock the radio and the source to one reference"
        return text

    def _notes(self, result: Result) -> list[str]:
        users = self._station.opened.bench.settings.users
        noise = (
            "The radio's noise has risen"
            if result.experiment.radio
            else "The noise is above noise_dbm"
        )
        explanations = {
            "noise": f"The shortfall is like noise. {noise}, the source is weaker than the result "
            "assumes, or the calibration no longer holds.",
            "floor": "A longer symbol did not help, so the calibration probably no longer holds, "
            "or the radio is overloaded. Calibrate again.",
            "edges": "A longer symbol helped more than it would against noise, so the diodes are "
            "too slow for such short slots, or the radio's filter is too narrow for them.",
            "wander": "The carrier's phase wanders, which calls for shorter symbols. Lock the "
            "radio and the source to one reference.",
        }
        return [
            f"A test burst gave {', '.join(users[user].name for user in named)} a much lower SINR "
            f"than predicted, so the link was planned again. {explanations[cause]}"
            for cause, named in self._causes.items()
        ]


def _fitted(
    link: UserLink, plan: TransferPlan, user: int, probes: Sequence[Probe]
) -> tuple[UserLink, str | None]:
    """The link that explains a user's probes, and the cause of a large shortfall."""
    heard = sorted((each for each in probes if each.steady_sinr), key=lambda each: each.symbol_s)
    if not heard:
        return replace(link, heard_s=(0.0, 0.0)), None
    signal_w, distortion = (float(each[user]) for each in plan.mapped.gains)
    steady = [each for each in heard if not each.wanders] or heard[:1]
    first, last = steady[0], steady[-1]
    excess = [max(1 / x.steady_sinr - distortion, 0.2 / x.steady_sinr) for x in (first, last)]
    errors = link.errors(signal_w, first.symbol_s)
    errors = errors * excess[0] / errors.sum()
    cause = None
    if last is not first:
        errors = _split(excess[0], excess[1], last.symbol_s / first.symbol_s)
        cause = ("floor", "noise", "edges")[int(errors.argmax())]
    if signal_w:
        link = link.with_errors(signal_w, first.symbol_s, errors)
    if heard[-1].symbol_s >= link.wander_symbol_s:
        link = replace(link, wander=heard[-1].wander, wander_symbol_s=heard[-1].symbol_s)
    if any(each.wanders for each in heard if each.symbol_s <= plan.choice.symbol_s):
        cause = "wander"

    least_s, most_s = link.heard_s if link.heard_s[1] else (0.0, math.inf)
    if (missed_s := plan.choice.symbol_s) < heard[0].symbol_s:
        least_s = min(2 * missed_s, heard[0].symbol_s)
        explained = link.errors(signal_w, missed_s).sum() > 1 / (_MUCH * REACHABLE_SINR)
        cause = "noise" if explained else "edges"
    elif missed_s > heard[-1].symbol_s:
        most_s, cause = max(missed_s / 2, heard[-1].symbol_s), "wander"
    return replace(link, heard_s=(least_s, most_s)), cause


def _split(first: float, second: float, longer: float) -> FloatArray:
    """The floor, the noise and the edges in the `first` error, if a `longer` symbol has `second`.

    Noise falls in proportion to the symbol's length, and the edges' error with its square.
    """
    beyond_noise = second - first / longer
    floor = min(max(beyond_noise / (1 - 1 / longer), 0), 0.98 * first)
    edges = min(max(-beyond_noise * longer / (1 - 1 / longer), 0), 0.98 * first)
    return np.array([floor, first - floor - edges, edges])
