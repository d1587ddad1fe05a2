"""The part of a survey that the detectors work on, and what they hand to the measuring stage."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.voxels import spans, voxel_keys

if TYPE_CHECKING:
    from tree_perception.stems.clouds.profile import ScanProfile

_INDEX_M = (0.25, 0.25, 0.05)
_ANY_Z = 5e4  # as far as the index reaches


class Plot:
    """Returns above the ground, indexed for look-up by place.

    `points` (n, 3) keep their true z, so that a slope does not bend a stem; `heights_m` (n,) are above the ground.
    """

    def __init__(
        self, points: Floats, heights_m: Floats, profile: "ScanProfile", intensity: Floats | None = None
    ) -> None:
        keys = voxel_keys(points, _INDEX_M)
        order = np.argsort(keys, kind="stable")
        self._keys = keys[order]
        self._zero, x, y = voxel_keys(np.vstack([np.zeros(3), np.diag(_INDEX_M)[:2]]), _INDEX_M).tolist()
        self._strides = x - self._zero, y - self._zero
        self.points, self.heights_m = points.take(order, axis=0), heights_m[order]
        self.intensity = None if intensity is None else intensity[order]
        self.profile, self.spacing_m = profile, profile.spacing_m

    def between(self, low_m: float, high_m: float) -> Ints:
        """The returns between two heights above the ground."""
        return np.flatnonzero((self.heights_m >= low_m) & (self.heights_m < high_m))

    def around(self, x: float, y: float, reach_m: float, low_z: float = -_ANY_Z, high_z: float = _ANY_Z) -> Ints:
        """The returns in a box around an upright line, and some just outside it."""
        rows, columns = (
            np.arange(math.floor((at - reach_m) / _INDEX_M[0]), math.floor((at + reach_m) / _INDEX_M[0]) + 1) * stride
            for at, stride in zip((x, y), self._strides, strict=True)
        )
        floors = (rows[:, None] + columns).ravel() + self._zero
        starts = self._keys.searchsorted(floors + math.floor(low_z / _INDEX_M[2]))
        return spans(starts, self._keys.searchsorted(floors + (math.floor(high_z / _INDEX_M[2]) + 1)))

    def along(self, centre: Floats, slope: Floats, reach_m: float, length_m: float) -> Floats:
        """The returns (m, 3) within `reach_m` of a leaning line and half `length_m` of its `centre` in height.

        They come back as seen along the line: x and y square to it, z as the height above the centre.
        """
        x, y, z = centre.tolist()
        steepness, half = math.hypot(*slope), length_m / 2
        stretch = math.hypot(1, steepness)
        near = self.around(x, y, reach_m * stretch + steepness * half, z - half, z + half)
        a, b = slope.tolist()
        squeeze = 1 / (stretch * (stretch + 1))  # a level cut through a leaning stem is an ellipse
        view = [[1 - squeeze * a * a, -squeeze * a * b, 0], [-squeeze * a * b, 1 - squeeze * b * b, 0]]
        offsets = (self.points.take(near, axis=0) - centre) @ np.array([*view, [-a / stretch, -b / stretch, 1]])
        within = (offsets[:, 0] ** 2 + offsets[:, 1] ** 2 <= reach_m**2) & (np.abs(offsets[:, 2]) <= half)
        return offsets.compress(within, axis=0)

    def ground_z(self, x: float, y: float) -> float:
        """The ground under the return that is nearest in plan."""
        boxes = (self.around(x, y, reach) for reach in (0.1, 0.5, 2.0, 8.0))
        if (near := next((box for box in boxes if len(box)), None)) is None:
            near = np.arange(len(self.points))
        nearest = near[np.argmin((self.points[near, 0] - x) ** 2 + (self.points[near, 1] - y) ** 2)]
        return float(self.points[nearest, 2] - self.heights_m[nearest])


@dataclass(frozen=True)
class Candidate:
    """A straight piece of what may be a stem."""

    centre: Floats  # (3,) m, with its true z
    slope: Floats  # (2,) metres in x and y for each metre up
    length_m: float  # in height
    reach_m: float  # the stem's surface lies within this distance of the line
    certain: bool = False  # the method has tested it: it is a tree even where no section can be measured
    misfit_m: float | None = None  # of its returns from a circle, where they are known to be one solid surface

    def at(self, z: float) -> Floats:
        """The line's point (3,) at a level."""
        return self.centre + (z - self.centre[2]) * np.append(self.slope, 1)


@dataclass(frozen=True)
class Detection:
    """What a method found, the best first, and how much was left after each of its steps."""

    candidates: list[Candidate]
    counts: dict[str, int] = field(default_factory=dict)
    stem_like: list[Candidate] = field(default_factory=list)  # whatever has a stem's outline, to check a result by


def candidate_through(points: Floats, margin_m: float) -> Candidate:
    """The line along `points` (n, 3), which reaches `margin_m` past the furthest of them."""
    low, high = float(points[:, 2].min()), float(points[:, 2].max())
    mean = points.mean(axis=0, dtype=np.float64)
    offsets = points - mean
    slope = offsets[:, 2] @ offsets[:, :2] / max(offsets[:, 2] @ offsets[:, 2], 1e-9)
    reach = np.linalg.norm(offsets[:, :2] - offsets[:, 2:] * slope, axis=1).max()
    centre = mean + ((low + high) / 2 - mean[2]) * np.append(slope, 1)
    return Candidate(centre, slope, high - low, float(reach) + margin_m)
