"""What odometry hands to the map, and what both kinds of tracker offer."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.motion import Motion
from tree_perception.ground.planarized import Planarized
from tree_perception.sensors.lidar.sweep import Returns, Sweep
from tree_perception.stems.records import Landmarks, Sighting
from tree_perception.stems.sweeps.followed import FollowedStems

# How far two lidars' poses on one local map lie apart even with the right mount, in m and rad. Each sees the ground a
# little high where it sees it at a slant, so height and tilt agree least.
BETWEEN_LIDARS = np.array([0.005, 0.005, 0.03, 0.005, 0.005, 0.002])

TrackingState = Literal["tracking", "degraded", "lost"]


@dataclass(frozen=True)
class Tracked:
    """The outcome of one scan."""

    motion: Motion | None
    state: TrackingState
    reason: str = ""
    stems_in_use: int = 0
    started: bool = False  # a new stretch of odometry begins with this scan
    # What only an IMU gives:
    pose: Floats | None = None  # (4, 4) at the scan's stamp
    previous_pose: Floats | None = None  # and at that of the first scan, now that its velocity is known
    returns: Returns | None = None  # without the shaking within the sweep


class Near(NamedTuple):
    """The returns of a scan that are near the local map."""

    sweep: Sweep
    pairs: Ints  # of a stem's slot and a row of the sweep
    samples: Ints  # rows of the sweep that sample the ground


@dataclass(frozen=True)
class Aligned:
    """A scan after stem-line ICP."""

    returns: Returns
    prior: Motion  # what was expected before the scan
    motion: Motion  # the prior itself, if that is sure enough or too few lines were paired
    lines: int  # that were paired
    near: Near | None = None  # as found at the prior


@dataclass(frozen=True)
class Fit:
    """A registered sweep's motion, and how much agrees with it."""

    motion: Motion
    stems: int  # on which a good part of the nearby returns lie
    hold_m: float = 0.0  # deviation of x and y by the returns alone
    ground_samples: int = 0
    ground_share: float = 0.0
    registered: Motion | None = None  # by the returns alone, where an IMU has had its say in `motion`
    curve_rad_m: float = 0.0  # by which odom pitches along the way, as that IMU has found
    on_walls: bool = False  # which took part


class Odometry(Protocol):
    """Follows the sensor in odom, which is level and never jumps."""

    motion: Motion  # of the last scan that got a pose

    def outcome(self) -> Tracked:
        """That pose, and how far it can be trusted."""

    def predict(self, returns: Returns, after_s: float | None) -> Motion | None:
        """The motion `after_s` after the last scan with a pose; None if it is too uncertain to start from."""

    def align_stem_lines(self, returns: Returns, predicted: Motion) -> Aligned:
        """The coarse stage: ICP of the scan's stem lines to those of the keyframes."""

    def fit(self, aligned: Aligned) -> Fit | None:
        """The fine stage. None unless the rays bear the result out."""

    def search(self, returns: Returns, after_s: float | None) -> Fit | None:
        """Look further around, for a scan that did not fit where it was predicted."""

    def accept(self, returns: Returns, fit: Fit, after_s: float | None) -> None:
        """Go on from this scan."""

    def learn(self, spill_rad: float) -> Planarized | None:
        """Add the scan just tracked to the local map, with the beam as it is known. Returns it if it is a keyframe."""

    def forget(self) -> None:
        """Begin the local map anew from the scan just tracked."""

    def heights(self, sweep: Sweep) -> Floats:
        """The height of each return above the ground; NaN where that is unknown."""

    def stems(self, final: bool = False) -> FollowedStems | tuple[Sighting, ...]:
        """All that is followed: for the map to measure or, by the published method, measured already."""

    def landmarks(self) -> Landmarks:
        """The stems near the machine, confirmed or not."""


def located(odometry: Odometry, returns: Returns, after_s: float | None) -> Fit | None:
    """A scan's fit by the lidar alone: where it is predicted, or else further around."""
    predicted = odometry.predict(returns, after_s)
    fit = odometry.fit(odometry.align_stem_lines(returns, predicted)) if predicted else None
    return fit or odometry.search(returns, after_s)
