"""The part of a survey that the detectors work on, and what they hand to the measuring stage."""

import copy
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.voxels import key_order, voxel_keys
from tree_perception.stems.clouds.profile import ScanProfile

_INDEX_M = (0.25, 0.25, 0.05)
_LOW_M = 6.0  # most look-ups by height are below this
_ANY_Z = 5e4  # as far as the index reaches


def index_order(points: Floats) -> Ints:
    """The order of `points` (n, 3) in which a `Plot` holds them without a copy."""
    return key_order(voxel_keys(points, _INDEX_M))


class Plot:
    """Returns above the ground, indexed for look-up by place.

    `points` (n, 3) keep their true z, so that a slope does not bend a stem; `heights_m` (n,) are above the ground.
    """

    def __init__(
        self, points: Floats, heights_m: Floats, profile: ScanProfile, intensity: Floats | None = None
    ) -> None:
        keys = voxel_keys(points, _INDEX_M)
        order = slice(None) if (keys[1:] >= keys[:-1]).all() else key_order(keys)
        self._keys = keys[order]
        zero, x, y = voxel_keys(np.vstack([np.zeros(3), np.diag(_INDEX_M)[:2]]), _INDEX_M).tolist()
        self._lattice = np.array([zero, x - zero, y - zero])
        self.points, self.heights_m = np.ascontiguousarray(points[order], np.float32), heights_m[order]
        self.intensity = None if intensity is None else intensity[order]
        self.profile, self.spacing_m = profile, profile.spacing_m
        self._searched: Mask | bool = True

    def part(self, searched: Mask) -> "Plot":
        """The same plot, in which detectors look only among the `searched` returns."""
        part = copy.copy(self)
        part._searched = searched
        vars(part).pop("_low", None)
        return part

    def between(self, low_m: float, high_m: float) -> Ints:
        """The returns between two heights above the ground, in which to look for stems."""
        if high_m > _LOW_M:
            return np.flatnonzero((self.heights_m >= low_m) & (self.heights_m < high_m) & self._searched)
        returns, heights_m = self._low
        return returns[(heights_m >= low_m) & (heights_m < high_m)]

    @cached_property
    def _low(self) -> tuple[Ints, Floats]:
        returns = np.flatnonzero((self.heights_m < _LOW_M) & self._searched).astype(np.int32)
        return returns, self.heights_m[returns]

    def around(self, x: float, y: float, reach_m: float, low_z: float = -_ANY_Z, high_z: float = _ANY_Z) -> Ints:
        """The returns in a box around an upright line, and some just outside it."""
        box = np.array([x - reach_m, x + reach_m, y - reach_m, y + reach_m, low_z, high_z], np.float64)
        return _in_box(self._keys, self._lattice, box)

    def along(self, centre: Floats, slope: Floats, reach_m: float, length_m: float) -> Floats:
        """The returns (m, 3) within `reach_m` of a leaning line and half `length_m` of its `centre` in height.

        They come back as seen along the line: x and y square to it, z as the height above the centre.
        """
        x, y, z = centre.tolist()
        steepness, half = math.hypot(*slope), length_m / 2
        stretch = math.hypot(1, steepness)
        near = self.around(x, y, reach_m * stretch + steepness * half, z - half, z + half)
        a, b = slope.tolist()
        return _seen_along(self.points, near, x, y, z, a, b, float(reach_m), float(half))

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
    rough: bool = False  # its tree only competes for crowns, so a quick tracing will do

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


@kernel
def _in_box(keys: Ints, lattice: Ints, box: Floats) -> Ints:
    """The places among sorted `keys` of the voxels in a box. `lattice` is the origin's key, and a step in x and y."""
    west, east = math.floor(box[0] / _INDEX_M[0]), math.floor(box[1] / _INDEX_M[0]) + 1
    south, north = math.floor(box[2] / _INDEX_M[1]), math.floor(box[3] / _INDEX_M[1]) + 1
    low, high = math.floor(box[4] / _INDEX_M[2]), math.floor(box[5] / _INDEX_M[2]) + 1
    runs, count = np.empty((max(east - west, 0) * max(north - south, 0), 2), np.int64), 0
    for run in range(len(runs)):
        floor = lattice[0] + (west + run // (north - south)) * lattice[1] + (south + run % (north - south)) * lattice[2]
        runs[run, 0], runs[run, 1] = np.searchsorted(keys, floor + low), np.searchsorted(keys, floor + high)
        count += max(runs[run, 1] - runs[run, 0], 0)
    places, count = np.empty(count, np.int64), 0
    for run in range(len(runs)):
        for place in range(runs[run, 0], runs[run, 1]):
            places[count], count = place, count + 1
    return places


@kernel
def _seen_along(
    points: Floats, near: Ints, x: float, y: float, z: float, a: float, b: float, reach: float, half: float
) -> Floats:
    """The work of `Plot.along`, for a line through x, y, z with the slopes a and b."""
    stretch = math.sqrt(1 + a * a + b * b)
    squeeze = 1 / (stretch * (stretch + 1))  # a level cut through a leaning stem is an ellipse
    offsets, count = np.empty((len(near), 3)), 0
    for index in near:
        dx, dy, dz = points[index, 0] - x, points[index, 1] - y, points[index, 2] - z
        lean = squeeze * (a * dx + b * dy) + dz / stretch
        u, v = dx - a * lean, dy - b * lean
        if u * u + v * v <= reach * reach and abs(dz) <= half:
            offsets[count, 0], offsets[count, 1], offsets[count, 2] = u, v, dz
            count += 1
    return offsets[:count]
