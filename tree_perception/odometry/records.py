"""What odometry hands to the map, and what both kinds of tracker offer."""

from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from tree_perception.arrays import Floats
from tree_perception.ground.tin import Tin
from tree_perception.odometry.ground_planes import GroundPlanes
from tree_perception.odometry.motion import Motion
from tree_perception.odometry.sweep import Echoes, Sweep

TrackingState = Literal["tracking", "degraded", "lost"]


@dataclass(frozen=True)
class Tracked:
    """The outcome of one scan."""

    motion: Motion | None
    state: TrackingState
    reason: str = ""
    stems_in_use: int = 0


@dataclass(frozen=True)
class Keyframe:
    """A scan on which ground and stems were sought."""

    echoes: Echoes
    motion: Motion
    sweep: Sweep
    heights: Floats  # (n,) of the sweep's echoes above the ground; NaN where that is unknown
    tin: Tin  # about the sensor
    ground: GroundPlanes


@dataclass(frozen=True)
class Sighting:
    """A stem as it was measured during one pass."""

    key: int  # the same for as long as odometry follows the stem
    centre: Floats  # (3,) at breast height
    lean: Floats  # (2,) of x and y for each metre of height
    radius_m: float  # good enough to find the stem again, even where the DBH is not given
    sigma_m: float  # of the centre
    dbh_sigma_m: float | None = None  # None if twice the radius is no measurement
    curve: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # height, diameter and its deviation
    rooted: bool = True  # seen well, and down to the ground or from several places: surely no crane's head


@dataclass(frozen=True)
class Landmarks:
    """Stems to recognise a place by."""

    centres: Floats  # (n, 3) at breast height
    leans: Floats  # (n, 2)
    radii_m: Floats  # (n,)
    sigmas_m: Floats  # (n,)


class Odometry(Protocol):
    """Follows the sensor in odom, which is level and never jumps."""

    motion: Motion  # of the last scan that got a pose

    def outcome(self) -> Tracked:
        """That pose, and how far it can be trusted."""

    def track(self, echoes: Echoes, after_s: float | None) -> Tracked:
        """Register a scan taken `after_s` after the last one that got a pose; None if the clock cannot tell."""

    def learn(self) -> Keyframe | None:
        """Add the scan just tracked to the local map. Returns it if it became a keyframe."""

    def heights(self, sweep: Sweep) -> Floats:
        """The height of each echo above the ground; NaN where that is unknown."""

    def sightings(self) -> list[Sighting]:
        """The confirmed stems whose measurement has changed since the last call."""

    def followed(self) -> set[int]:
        """The keys of the stems that may be sighted again."""

    def landmarks(self) -> Landmarks:
        """The stems near the machine, confirmed or not."""
