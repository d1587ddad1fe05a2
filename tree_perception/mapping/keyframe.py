"""All that passes between the front end and the back end: keyframes one way, and a correction the other."""

from dataclasses import dataclass, field, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.motion import Motion
from tree_perception.core.readings import Vertical
from tree_perception.ground.planarized import Planarized
from tree_perception.sensors.gnss.receiver import PairedFix
from tree_perception.stems.records import Landmarks, Sighting
from tree_perception.stems.sweeps.followed import FollowedStems, joined


@dataclass(frozen=True)
class ScanPose:
    """A tracked scan's place on the path."""

    stretch: int  # of odometry without a loss, counted from 1 in each map
    stamp_s: float
    middle_s: float  # of the sweep, after the stamp
    motion: Motion
    after_s: float | None  # since the last scan with a pose; None if unknown
    pose: Floats | None = None  # at the stamp, where an IMU gives it
    previous_pose: Floats | None = None  # and a better one for the scan before
    clock_was_set: bool = False  # back, just before this scan. `stamp_s` goes on as if it had not been
    chassis_from_sensor: Floats | None = None  # where the machine tells it, as on TF
    new_movers_m: tuple[float, ...] = ()  # the distance of each moving thing first reported since the last pose


@dataclass(frozen=True)
class Keyframe:
    """What the front end has learnt since the last keyframe, in odom. Neither end changes anything in it."""

    map_number: int  # rises with each reset or load
    poses: tuple[ScanPose, ...]  # of the scans since the last keyframe
    pose: ScanPose  # the latest
    time_s: float  # of tracking, on a clock that never jumps
    weak: bool  # that pose rests on few stems, or is uncertain
    landmarks: Landmarks
    stems: FollowedStems | tuple[Sighting, ...] = ()  # all that is followed; the published method measures it itself
    final: bool = False  # no more may come for a while, so the map is brought fully up to date
    view: Planarized | None = None  # the scan itself, with NaN for the heights of the crane's returns
    own_places: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # of the machine's body, or a mover's
    vertical: Vertical | None = None  # while an IMU is in use
    fixes: tuple[PairedFix, ...] = ()  # since the last keyframe
    aligned: bool = True  # False for the view of a lidar whose mount has yet to be checked, or is unknown

    def after(self, earlier: "Keyframe") -> "Keyframe":
        """One keyframe for two of the same stretch. Nothing is lost but the earlier one's view."""
        stems = self.stems
        if isinstance(stems, FollowedStems) and isinstance(earlier.stems, FollowedStems):
            stems = joined([stems, earlier.stems])
        elif isinstance(stems, tuple) and isinstance(earlier.stems, tuple):
            stems = tuple({sighting.key: sighting for sighting in earlier.stems + stems}.values())
        return replace(
            self,
            poses=earlier.poses + self.poses,
            fixes=earlier.fixes + self.fixes,
            aligned=self.aligned if self.view else earlier.aligned,
            weak=earlier.weak or self.weak,
            stems=stems,
            final=earlier.final or self.final,
            view=self.view or earlier.view,
            own_places=np.vstack([earlier.own_places, self.own_places]),
        )


@dataclass(frozen=True)
class Correction:
    """Where a stretch of odometry lies in its piece of the map, and what has been learnt of the beam."""

    map_number: int
    stretch: int
    map_from_odom: Floats
    spill_rad: float  # by how much returns from a stem's edge miss its bark
    piece: int | None  # whose frame `map_from_odom` is to; None while that is not known
    in_map: bool  # that is the map's own frame
    anchor: Anchor | None = None  # of the map on the Earth
