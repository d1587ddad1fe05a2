"""Odometry as Sihvo et al. publish it: stem lines in every scan, aligned by ICP to those of the last keyframe."""

from dataclasses import dataclass, field, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply
from tree_perception.core.motion import Motion, uncertain
from tree_perception.core.pace import Pace
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.ground.planarized import Planarized
from tree_perception.odometry.line_icp import LEAST_LINES, PAIRING_M, align_lines
from tree_perception.odometry.local_map import LocalMap
from tree_perception.odometry.records import Aligned, Fit, Tracked
from tree_perception.sensors.lidar.sweep import Returns, Sweep, place
from tree_perception.sensors.lidar.viewpoints import Viewpoints
from tree_perception.settings import Settings
from tree_perception.stems.circles import fit_circle
from tree_perception.stems.records import Landmarks, Sighting
from tree_perception.stems.rld import StemLine, stem_lines

_LEAST_VIEWS = 5
_MOST_VIEWS = 200


@dataclass
class _Stem:
    key: int
    views: list[Floats] = field(default_factory=list)  # x, y, z at breast height, lean in x and y, and radius
    sighting: Sighting | None = None  # of all those views


class LineTracker:
    """Begins with a scan whose pose is `start`. Nothing is deskewed, and a tree is the mean of its lines."""

    def __init__(self, settings: Settings, returns: Returns, start: Floats) -> None:
        self._settings, self._next_key = settings, 1
        self.motion = uncertain(start, 1e-3, 1e-4)
        self._keyframes, self._viewpoints = Pace(settings.tracking.keyframe_m, 12.0, np.inf), Viewpoints()
        self._mapping = Pace(settings.tracking.keyframe_m, 12.0, 0.9)
        self._local, self._time_s, self._stems = LocalMap(settings), 0.0, list[_Stem]()
        self._returns, self._new = returns.frozen_in_time(), True
        self._lines = self._found = self._find_lines(self._returns, self.motion)
        self._reference, self._paired = self._in_cut(self._lines), len(self._lines)

    def predict(self, returns: Returns, after_s: float | None) -> Motion | None:
        """The last pose."""
        return self.motion

    def align_stem_lines(self, returns: Returns, predicted: Motion) -> Aligned:
        """ICP of the scan's stem lines to those of the last keyframe."""
        self._found = lines = self._find_lines(returns.frozen_in_time(), predicted)
        if (found := align_lines(self._in_cut(lines), self._reference)) is None:
            return Aligned(returns, predicted, predicted, 0)
        correction, paired = found
        lines[:, :3] = apply(correction, lines[:, :3])
        lines[:, 3:5] += correction[:2, 2]
        sigma_m = 0.1 / np.sqrt(paired)  # a line through one side of a stem is off by about a radius
        return Aligned(returns, predicted, uncertain(correction @ predicted.pose(), sigma_m, sigma_m / 10), paired)

    def fit(self, aligned: Aligned) -> Fit | None:
        """The paper has no finer stage."""
        return Fit(aligned.motion, aligned.lines) if aligned.lines else None

    def search(self, returns: Returns, after_s: float | None) -> Fit | None:
        """Nor a way back."""
        return None

    def accept(self, returns: Returns, fit: Fit, after_s: float | None) -> None:
        """Go on from this scan."""
        rate = fit.motion.minus(self.motion) / (after_s or np.inf)
        self.motion, self._paired = replace(fit.motion, velocity=rate[:3], spin=rate[3:6]), fit.stems
        self._returns, self._lines, self._new = returns.frozen_in_time(), self._found, True
        self._time_s += after_s or 1.0

    def outcome(self) -> Tracked:
        """The last pose, and how far it can be trusted."""
        if self._paired < 2 * LEAST_LINES:
            return Tracked(self.motion, "degraded", "Few stem lines are in view.", self._paired)
        return Tracked(self.motion, "tracking", "", self._paired)

    def learn(self, spill_rad: float) -> Planarized | None:
        """Add the lines just tracked to their trees. Returns the scan if the map should have it."""
        if not self._new:
            return None
        self._new = False
        self._add_to_stems(self._lines)
        if self._keyframes.due(self.motion, self._time_s):
            self._reference = self._in_cut(self._lines)
        if not self._mapping.due(self.motion, self._time_s):
            return None
        sweep, local = place(self._returns, self.motion), self._local
        local.find_ground(sweep)
        return local.planarized(sweep, local.ground.heights(sweep), self._viewpoints.add(sweep))

    def forget(self) -> None:
        """Begin the trees anew from the scan just tracked."""
        self._stems, self._mapping = [], Pace(self._settings.tracking.keyframe_m, 12.0, 0.9)

    def heights(self, sweep: Sweep) -> Floats:
        """The height of each return above the ground; NaN where that is unknown."""
        return self._local.ground.heights(sweep)

    def stems(self, final: bool = False) -> tuple[Sighting, ...]:
        """The stems that have been seen several times."""
        for stem in self._stems:
            if stem.sighting is None and len(stem.views) >= _LEAST_VIEWS:
                stem.sighting = _mean_of(stem, self._settings.map.max_dbh_sigma_m)
        return tuple(stem.sighting for stem in self._stems if stem.sighting)

    def landmarks(self) -> Landmarks:
        """The stems near the machine, as last seen."""
        last = np.array([stem.views[-1] for stem in self._stems]).reshape(-1, 6)
        return Landmarks(last[:, :3], last[:, 3:5], last[:, 5], np.full(len(last), 0.05))

    def _find_lines(self, returns: Returns, motion: Motion) -> Floats:
        """SAF TIN, planarization, the cut, RLD and line fits. Rows are as in `_Stem.views`, in odom."""
        sweep, rld = place(returns, motion), self._settings.rld
        self._local.find_ground(sweep)
        points = sweep.points[:, :3].copy()
        heights = self._local.tin.planarize(points)[:, 2]
        inside = (heights >= rld.low_m) & (heights <= rld.high_m)
        cut, heights = points[inside], heights[inside]
        rows = np.array([_at_breast(line, cut, heights) for line in stem_lines(cut, rld)]).reshape(-1, 6)
        rows[:, :3] += motion.position
        return rows

    def _in_cut(self, rows: Floats) -> Floats:
        """The lines from the bottom of the cut to its top."""
        low_m, high_m, ones = self._settings.rld.low_m, self._settings.rld.high_m, np.ones(len(rows))
        centres = rows[:, :3] + ((low_m + high_m) / 2 - BREAST_HEIGHT_M) * np.column_stack([rows[:, 3:5], ones])
        return np.column_stack([centres, rows[:, 3:5], ones * (high_m - low_m) / 2])

    def _add_to_stems(self, lines: Floats) -> None:
        known = self.landmarks().centres[:, :2]
        for line in lines:
            apart = np.linalg.norm(known - line[:2], axis=1)
            if apart.min(initial=np.inf) >= PAIRING_M:
                self._stems.append(_Stem(self._next_key, [line]))
                self._next_key += 1
            elif len((stem := self._stems[apart.argmin()]).views) < _MOST_VIEWS:
                stem.views.append(line)
                stem.sighting = None
        near = np.linalg.norm(self.landmarks().centres[:, :2] - self.motion.position[:2], axis=1) < 40
        self._stems = [stem for stem, keep in zip(self._stems, near, strict=True) if keep]


def _mean_of(stem: _Stem, most_sigma_m: float) -> Sighting:
    views = np.array(stem.views)
    mean, radii = views[:, :5].mean(axis=0), views[np.isfinite(views[:, 5]), 5]
    radius = float(np.median(radii)) if len(radii) else 0.1
    # Views of one side share their error, so their scatter is not divided by their number.
    sigma = 2 * float(np.median(abs(radii - radius))) + 0.005 if len(radii) >= _LEAST_VIEWS else np.inf
    confidence = (len(views) + 1) / (len(views) + 2)  # the paper has none: this is the rule of succession
    dbh_sigma_m = sigma if sigma <= most_sigma_m else None
    return Sighting(stem.key, mean[:3], mean[3:], radius, 0.05, dbh_sigma_m, confidence=confidence)


def _at_breast(line: StemLine, cut: Floats, heights: Floats) -> Floats:
    lean, points = line.direction[:2] / line.direction[2], cut[line.returns]
    rise = BREAST_HEIGHT_M - heights[line.returns].mean()
    circle = fit_circle(points[:, :2] - (points[:, 2:] - line.centre[2]) * lean, 0.03)
    return np.array([*(line.centre + rise * np.append(lean, 1)), *lean, circle.radius_m if circle else np.nan])
