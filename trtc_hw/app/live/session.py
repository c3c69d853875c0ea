"""The one loop that owns a live bench's devices, and the queue by which other threads reach it."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path

import numpy as np

from trtc_hw.app.aperture import calibrated_users
from trtc_hw.app.bench import Bench
from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.hardware import check_can_read
from trtc_hw.app.live import orders
from trtc_hw.app.live.controls import Controls
from trtc_hw.app.live.orders import NotNow, Order
from trtc_hw.app.live.rig import Rig
from trtc_hw.app.live.view import Facts, View
from trtc_hw.app.results.compatibility import check_same_controller
from trtc_hw.app.results.npz import load_result
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import DeviceError, InputError, StorageError, TrtcError

MOST_WAITING = 64  # orders, not counting stops
_IDLE_S = 0.02  # A sleep, since Ctrl-C does not end a wait for a lock on Windows.
_STOPPED = "the bench is stopped: press Start, or POST /api/start"


class _Stopped(BaseException):
    """Unwinds whatever the loop is doing. No handler of ordinary errors may catch it."""


class Session:
    """`run` blocks the thread that owns the devices. Any thread may call `submit` and `close`.

    Calibrations and saved patterns go into `folder`. `calibration` is an earlier one's folder.
    """

    def __init__(
        self, bench: Bench, folder: Path, calibration: Path | None = None, hooks: Hooks = NO_HOOKS
    ) -> None:
        stored = None if calibration is None else load_result(calibration)
        if stored is not None:
            calibrated_users(bench, stored)

        def check(controller: SurfaceCapabilities) -> None:
            check_can_read(bench, controller)
            if stored is not None:
                check_same_controller(stored, controller)

        self._rig, self._panel = Rig(bench, hooks, check), bench.settings.surface
        self.view = View(bench.experiment, bench.cell.state_count)
        self.view.show(calibration=calibration and str(calibration))
        self._controls = Controls(bench, self._rig, self.view, folder, stored, self._checkpoint)
        self._waiting = deque[tuple[Order, Future[Facts]]]()
        self._closing = False

    def submit(self, order: Order) -> Future[Facts]:
        """The future gets the state after the order, or the `TrtcError` that kept it from that."""
        if not isinstance(order, orders.Stop):
            if (mode := self.view.shown.mode) in ("sweeping", "calibrating"):
                raise NotNow(f"the bench is {mode}: wait until that ends, or stop it")
            if len(self._waiting) >= MOST_WAITING:
                raise NotNow(f"{MOST_WAITING} requests are waiting for the bench already")
        reply = Future[Facts]()
        self._waiting.append((order, reply))
        return reply

    def close(self) -> None:
        """Make `run` stop the bench and return."""
        self._closing = True
        self.submit(orders.Stop())

    def run(self, ready: Callable[[], object], follow: str | None = None) -> None:
        """Call `ready` after the first reading. A fault before that is raised, and later shown."""
        first = None if follow is None else self._controls.prepare(orders.Follow(user=follow))
        with self._rig:
            self._controls.resume()
            if first is not None:
                first()
            ready()
            while not (self._closing and self.view.shown.mode == "stopped"):
                try:
                    self._turn()
                except _Stopped as stopped:
                    self._stop(stopped)

    def _turn(self) -> None:
        self._checkpoint()
        if self._waiting and not isinstance(self._waiting[0][0], orders.Stop):
            self._carry_out(*self._waiting.popleft())
        elif self.view.shown.mode in ("stopped", "fault"):
            time.sleep(_IDLE_S)
        else:
            try:
                self._controls.step()
            except (TrtcError, OSError) as error:
                self._fail(error)

    def _checkpoint(self) -> None:
        """A stop goes ahead of all other orders, and cuts any work short."""
        if self._waiting and any(isinstance(each, orders.Stop) for each, _ in self._waiting.copy()):
            raise _Stopped("stopped from the live view")

    def _carry_out(self, order: Order, reply: Future[Facts]) -> None:
        try:
            if self.view.shown.mode == "stopped" and not isinstance(order, orders.Start):
                raise NotNow(_STOPPED)
            work = self._controls.prepare(order)
        except Exception as error:  # No device was touched, so no order may end the loop here.
            known = isinstance(error, TrtcError)
            reply.set_exception(error if known else InputError(f"bad request: {error!r}"))
            return
        try:
            work()
        except _Stopped:
            reply.set_exception(NotNow(_STOPPED))
            raise
        except (TrtcError, OSError) as error:
            if isinstance(error, StorageError):  # The bench is sound, so it goes on.
                reply.set_exception(error)
            else:
                self._fail(error)
                reply.set_exception(DeviceError(str(error)))
        else:
            reply.set_result(self.view.state())

    def _fail(self, error: Exception) -> None:
        self.view.show(mode="fault", fault=str(error), latest=None)
        self._make_safe(error)

    def _stop(self, cause: _Stopped) -> None:
        self.view.show(mode="stopped", latest=None)
        self._make_safe(cause)
        for _ in range(len(self._waiting)):
            order, reply = self._waiting.popleft()
            if isinstance(order, orders.Stop):
                reply.set_result(self.view.state())
            else:
                reply.set_exception(NotNow(_STOPPED))

    def _make_safe(self, cause: BaseException) -> None:
        self.view.show(states=None, aim=None, following=None, progress=None, safety=None)
        safety, panel = self._rig.make_safe(cause), self._panel
        known = any(each.safe for each in safety.devices if each.device == "surface")
        states = np.full(panel.elements, panel.safe_state) if known else None
        self.view.show(states=states, safety=safety)
