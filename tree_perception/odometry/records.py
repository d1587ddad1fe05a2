"""What odometry hands to the map, and what both kinds of tracker offer."""

from dataclasses import dataclass
from typing import Literal, Protocol

from tree_perception.core.arrays import Floats
from tree_perception.core.motion import Motion
from tree_perception.ground.planarized import Planarized
from tree_perception.sensors.lidar.sweep import Returns, Sweep
from tree_perception.stems.records import Landmarks, Sighting

TrackingState = Literal["tracking", "degraded", "lost"]


@dataclass(frozen=True)
class Tracked:
    """The outcome of one scan."""

    motion: Motion | None
    state: TrackingState
    reason: str = ""
    stems_in_use: int = 0
    started: bool = False  # a new stretch of odometry begins with this scan


class Odometry(Protocol):
    """Follows the sensor in odom, which is level and never jumps."""

    motion: Motion  # of the last scan that got a pose

    def outcome(self) -> Tracked:
        """That pose, and how far it can be trusted."""

    def track(self, returns: Returns, after_s: float | None) -> Tracked:
        """Register a scan taken `after_s` after the last one that got a pose; None if the clock cannot tell."""

    def learn(self) -> Planarized | None:
        """Add the scan just tracked to the local map. Returns it if ground and stems were sought in it."""

    def forget(self) -> None:
        """Begin the local map anew from the scan just tracked."""

    def heights(self, sweep: Sweep) -> Floats:
        """The height of each return above the ground; NaN where that is unknown."""

    def sightings(self) -> list[Sighting]:
        """The confirmed stems whose measurement has changed since the last call."""

    def followed(self) -> set[int]:
        """The keys of the stems that may be sighted again."""

    def landmarks(self) -> Landmarks:
        """The stems near the machine, confirmed or not."""
