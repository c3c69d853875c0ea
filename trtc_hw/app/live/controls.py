"""What each order does. An order is checked whole before it touches a device or the view."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from trtc_hw.antenna import cut_figures
from trtc_hw.app.aiming import aim
from trtc_hw.app.aperture import Aperture, aperture_of, user_index
from trtc_hw.app.bench import Bench
from trtc_hw.app.hardware import RF_LEFT_ON
from trtc_hw.app.live import orders
from trtc_hw.app.live.following import Following, Probes, follow
from trtc_hw.app.live.orders import NotNow
from trtc_hw.app.live.rig import Rig
from trtc_hw.app.live.saving import list_header, save_pattern, unused_name
from trtc_hw.app.live.view import Facts, Mode, View, level_db
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import unused_path
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.scans.angles import angles_of
from trtc_hw.app.scans.patterns import pattern_text, spelled_pattern
from trtc_hw.app.steps.calibrate import plan_of
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, whole_number
from trtc_hw.calibration.health.diagnosis import LOW_SNR_DB
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

MOST_BEAMS = 721  # in one sweep: every quarter of a degree
_STAND_STILL = "If a user moved during the calibration, that would explain its poor fit."


@dataclass
class _Pursuit:
    user: int
    steps: Following
    probes: Probes


class Controls:
    """`checkpoint` is called after each reading, and raises if the work must stop at once."""

    def __init__(
        self,
        bench: Bench,
        rig: Rig,
        view: View,
        folder: Path,
        calibration: Result | None,
        checkpoint: Callable[[], None],
    ) -> None:
        self._bench, self._rig, self._view, self._folder = bench, rig, view, folder
        self._calibration, self._checkpoint = calibration, checkpoint
        self._aperture: Aperture | None = None
        panel = bench.settings.surface
        # What the bench goes back to after a sweep, a calibration, a stop or a fault.
        self._states: IntArray = np.full(panel.elements, panel.safe_state)
        self._aim: Facts | None = None
        self._findings: tuple[str, ...] = ()
        self._pursuit: _Pursuit | None = None

    def prepare(self, order: orders.Order) -> Callable[[], None]:
        """The work for an order, or an `InputError` if it does not suit this bench."""
        match order:
            case orders.Hold():
                return partial(self._hold, spelled_pattern(order.pattern, self._bench))
            case orders.Cell():
                return partial(self._hold, self._with_cell(order))
            case orders.Steer():
                return partial(self._hold, *self._steered(order))
            case orders.Sweep():
                azimuths_deg = angles_of("azimuths", order.azimuths_deg, 90)
                check_limit("beams", len(azimuths_deg), MOST_BEAMS)
                user = None if order.user is None else self._user(order.user)
                fan = np.sort(azimuths_deg), order.elevation_deg
                return partial(self._sweep, self._antenna(), *fan, user)
            case orders.Follow() if order.user is not None:
                return partial(self._follow, self._user(order.user), self._antenna())
            case orders.Calibrate():
                plan_of(self._bench)
                return self._calibrate
            case orders.Reference():
                return partial(self._view.show, **self._reference(order.frozen))
            case orders.Save():
                simulated = self._rig.experiment.simulated
                header = list_header(self._folder, self._bench.cell.state_count, simulated)
                return partial(self._save, header, unused_name(self._folder, order.name))
        return self.resume  # to start, or to end following

    def resume(self) -> None:
        self._hold(self._states, self._aim, self._findings)

    def step(self) -> None:
        """Take the next reading, or the next round of them when a user is followed."""
        began_s, pursuit = self._view.time_s, self._pursuit
        probes = Probes(self._states[None], 0) if pursuit is None else pursuit.probes
        if probes.centre is None:
            self._view.show(mode="searching", latest=None, aim=None)
        values = np.array(list(self._read(probes.patterns)))
        if pursuit is not None:
            pursuit.probes = pursuit.steps.send(np.abs(values[:, pursuit.user]) ** 2)
        if probes.centre is None:
            return
        if probes.direction_deg is not None:
            self._states, self._aim = probes.patterns[probes.centre], _aim(*probes.direction_deg)
        self._view.show_reading(
            values[probes.centre],
            began_s,
            mode="holding" if pursuit is None else "following",
            states=self._states,
            aim=self._aim,
            findings=(*self._findings, *self._rig.notes),
        )

    def _read(self, patterns: IntArray) -> Iterator[ComplexArray]:
        for states, values in zip(patterns, self._rig.read(patterns), strict=True):
            self._view.readings += 1
            if self._view.shown.mode in ("searching", "sweeping"):
                self._view.show(states=states)
            self._checkpoint()
            yield values

    def _begin(self, mode: Mode | None = None) -> None:
        """End any following, and open the devices. With a `mode`, the levels are no longer live."""
        self._pursuit = None
        if mode is None and self._view.shown.mode in ("stopped", "fault"):
            mode = "starting"
        if mode is not None:
            self._view.show(mode=mode, latest=None, aim=None, fault=None, safety=None)
        self._rig.open()
        self._view.show(experiment=self._rig.experiment, following=None)

    def _hold(
        self, states: IntArray, aim: Facts | None = None, findings: tuple[str, ...] = ()
    ) -> None:
        self._states, self._aim, self._findings = states, aim, findings
        self._begin()
        self.step()

    def _with_cell(self, order: orders.Cell) -> IntArray:
        panel, states = self._bench.settings.surface, self._bench.cell.state_count
        element = whole_number("row", order.row, 0, panel.rows - 1) * panel.columns
        element += whole_number("column", order.column, 0, panel.columns - 1)
        state = (self._states[element] + 1) % states
        if order.state is not None:
            state = whole_number("state", order.state, 0, states - 1)
        return np.where(panel.tiles == panel.tiles[element], state, self._states)

    def _steered(self, order: orders.Steer) -> tuple[IntArray, Facts, tuple[str, ...]]:
        for name in (*order.users, *order.nulls):
            self._user(name)
        direction_deg = order.azimuth_deg or 0.0, order.elevation_deg or 0.0
        if not order.users and not order.nulls:
            aperture = self._antenna()
            return aperture.pattern(direction_deg), _aim(*direction_deg), aperture.findings
        if self._calibration is None:
            raise InputError("serving or nulling a user needs a calibration: calibrate first")
        angled = order.azimuth_deg is not None or order.elevation_deg is not None
        steered = aim(
            self._bench,
            self._calibration,
            direction_deg=direction_deg if angled else None,
            users=order.users,
            nulls=order.nulls,
        )
        aimed = _aim(*direction_deg) if angled else _aim(None, None)
        aimed |= {"users": order.users, "nulls": order.nulls}
        return steered.states.ravel(), aimed, steered.findings

    def _sweep(
        self, aperture: Aperture, azimuths_deg: FloatArray, elevation_deg: float, user: int | None
    ) -> None:
        self._begin("sweeping")
        patterns = np.array([aperture.pattern((each, elevation_deg)) for each in azimuths_deg])
        values = []
        for reading in self._read(patterns):
            values.append(reading)
            self._progress("sweep", len(values), len(patterns))
        levels_db, users = level_db(np.array(values).T), []
        for each, levels in zip(self._bench.settings.users, levels_db, strict=True):
            width_deg = cut_figures(azimuths_deg, levels).beamwidth_deg
            users.append(
                {
                    "name": each.name,
                    "level_db": levels.tolist(),
                    "best_deg": float(azimuths_deg[levels.argmax()]),
                    "beamwidth_deg": width_deg and round(width_deg, 2),
                }
            )
        sweep = {"azimuths_deg": azimuths_deg.tolist(), "elevation_deg": elevation_deg}
        self._view.show(sweep=sweep | {"users": users}, progress=None)
        if user is None:
            self.resume()
        else:
            best = levels_db[user].argmax()
            aimed = _aim(float(azimuths_deg[best]), elevation_deg)
            self._hold(patterns[best], aimed, aperture.findings)

    def _follow(self, index: int, aperture: Aperture) -> None:
        self._begin("searching")
        user = self._bench.settings.users[index]
        steps = follow(aperture, user.position_m)
        self._pursuit, self._findings = _Pursuit(index, steps, next(steps)), aperture.findings
        self._view.show(following=user.name)

    def _calibrate(self) -> None:
        self._begin("calibrating")
        self._view.show(states=None)
        folder = unused_path(self._folder / "calibration")
        try:
            result = self._rig.calibrate(folder, self._progress)
        finally:
            self._view.show(progress=None)
        self._calibration, self._aperture = result, None
        self._view.show(calibration=str(folder))
        findings = [each for each in summarise(result)["findings"] if each != RF_LEFT_ON]
        if result.calibration and (result.calibration.holdout_error_db > -LOW_SNR_DB).any():
            findings.append(_STAND_STILL)
        self._hold(self._states, self._aim, tuple(findings))

    def _progress(self, stage: str, done: int, total: int) -> None:
        self._view.show(progress={"stage": stage, "done": done, "total": total})
        self._checkpoint()

    def _reference(self, frozen: bool) -> Facts:
        shown = self._view.shown
        if not frozen:
            return {"reference": None, "reference_sweep": None}
        if (values := self._view.live_values(shown)) is None:
            raise NotNow("there is no live reading to freeze")
        return {"reference": values, "reference_sweep": shown.sweep}

    def _save(self, header: str, name: str) -> None:
        pattern = pattern_text(self._states, self._bench.cell.state_count)
        path = save_pattern(self._folder, header, name, pattern)
        saved = {"name": name, "pattern": pattern, "file": str(path)}
        self._view.show(saved=(*self._view.shown.saved, saved))

    def _user(self, name: str) -> int:
        return user_index(self._bench.settings.users, name)

    def _antenna(self) -> Aperture:
        """From the calibration if a user has a position, and else from the feed's position."""
        if self._aperture is None:
            placed = any(user.position_m for user in self._bench.settings.users)
            has_feed = self._bench.settings.surface.feed_position_m is not None
            if not has_feed and self._calibration is None:
                raise InputError(
                    f"{self._bench.path}: steering, sweeping and following need "
                    "surface.feed_position_m, the feed horn's [x, y, z] in metres. Or give a "
                    "user's position_m, and calibrate first"
                )
            calibration = None if has_feed and not placed else self._calibration
            self._aperture = aperture_of(self._bench, calibration)
        return self._aperture


def _aim(azimuth_deg: float | None, elevation_deg: float | None) -> Facts:
    return {"azimuth_deg": azimuth_deg, "elevation_deg": elevation_deg, "users": [], "nulls": []}
