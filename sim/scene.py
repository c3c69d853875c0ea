"""The description of a simulated bench. With its seed, it fixes one `World`."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_ELEMENTS, MAX_USERS, check_limit
from trtc_hw.sim.solved_panel import SolvedPanel
from trtc_hw.units import wavelength_m

Point = tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class Scene:
    """User k is on VNA port k + 2, and the feed on port 1. docs/simulator.md has the model."""

    rows: int = 4
    columns: int = 4
    frequency_hz: float = 5.5e9
    cell: Cell = field(default_factory=Cell.ideal)
    users: int = 4
    user_positions_m: tuple[Point, ...] | None = None  # None: drawn, 3 to 6 m away
    channel: Literal["rician", "line_of_sight"] = "rician"
    seed: int = 0
    walking_users: tuple[int, ...] = ()  # They move while the bench is served.
    walk_deg_per_s: float = 14.0  # at their fastest, as the panel sees them

    state_loss_db: float = 1.5  # the mean; each state has its own
    state_phase_error_deg: float = 8.0  # RMS, shared by all cells
    spread_db: float = 0.3  # RMS, from cell to cell
    spread_deg: float = 4.0
    leakage_db: float = -20.0  # around the panel, relative to a random pattern's power
    vna_noise_dbm_per_hz: float = -135.0

    # If given, it replaces the feed, the cells, the channels and the leakage. See `of_panel`.
    panel: SolvedPanel | None = None

    # Physics that the additive model does not assume. All of it is off by default.
    coupling_db: float = -math.inf  # to each of a cell's four neighbours
    drift_deg_per_s: float = 0.0
    drift_db_per_s: float = 0.0
    stuck_cells: tuple[int, ...] = ()
    settling_s: float = 0.0  # the time constant of a change of pattern

    def __post_init__(self) -> None:
        for name in ("rows", "columns", "users", "frequency_hz"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be above zero, not {getattr(self, name)}")
        for name in ("seed", "settling_s"):
            if not getattr(self, name) >= 0:
                raise InputError(f"{name} must not be negative, but is {getattr(self, name)}")
        check_limit("elements", self.elements, MAX_ELEMENTS)
        check_limit("users", self.users, MAX_USERS)
        if self.channel not in ("rician", "line_of_sight"):
            raise InputError(f"channel must be rician or line_of_sight, not {self.channel!r}")
        if not self.coupling_db < 0:
            raise InputError(f"coupling_db must be below 0 dB, not {self.coupling_db}")
        if any(not 0 <= cell < self.elements for cell in self.stuck_cells):
            raise InputError(f"stuck cells must be elements 0 to {self.elements - 1}")
        if any(not 0 <= user < self.users for user in self.walking_users):
            raise InputError(f"those who walk must be users 0 to {self.users - 1}")
        if not 0 < self.walk_deg_per_s < math.inf:
            raise InputError(f"walk_deg_per_s must be above zero, not {self.walk_deg_per_s}")
        positions_m = self.user_positions_m
        if positions_m is not None and len(positions_m) != self.users:
            raise InputError(f"there are {self.users} users, but {len(positions_m)} positions")
        if any(len(point) != 3 or not point[2] > 0 for point in positions_m or ()):
            raise InputError("a user's position is x, y, z in metres, with z above zero")
        if self.panel is not None:
            self._check_panel(self.panel)

    @classmethod
    def of_panel(cls, panel: SolvedPanel, **settings: Any) -> "Scene":
        """A scene around a solved panel, which is square unless `rows` and `columns` are given."""
        side = math.isqrt(len(panel.cells))
        own: dict[str, Any] = {"rows": side, "columns": side, "users": len(panel.direct)}
        return cls(panel=panel, **own | settings)

    def _check_panel(self, panel: SolvedPanel) -> None:
        if (self.elements, self.users) != (len(panel.cells), len(panel.direct)):
            raise InputError(
                f"the solved panel has {len(panel.cells)} cells and {len(panel.direct)} user(s), "
                f"not {self.rows} x {self.columns} and {self.users}"
            )
        if self.cell.state_count != 2:
            raise InputError(f"a solved panel's cells have 2 states, not {self.cell.state_count}")
        if self.walking_users:
            raise InputError("a solved panel's users cannot walk: it is known only where they are")
        if self.user_positions_m or self.channel != "rician" or self.coupling_db > -math.inf:
            raise InputError("a solved panel has its own users' positions, channels and coupling")

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def pitch_m(self) -> float:
        return wavelength_m(self.frequency_hz) / 2

    @property
    def feed_position_m(self) -> Point:
        """On the axis, behind the panel by 0.8 of its longer side; or a solved panel's own."""
        if self.panel is not None:
            x_m, y_m, z_m = self.panel.feed_m.tolist()
            return x_m, y_m, z_m
        return 0.0, 0.0, -0.8 * max(self.rows, self.columns) * self.pitch_m
