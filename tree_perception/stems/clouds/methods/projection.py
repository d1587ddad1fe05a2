"""`projection`: stems in a dense airborne cloud, as dense spots when it is seen along them (Sjödin).

The paper leaves some things open. The intensity threshold is here the survey's median, and is skipped without
intensities. Its "2 mm" is read as a squared distance, and the directions of projection lie on a spiral. The limits
loosen below the paper's density, and the least height is lowered under a low canopy.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.voxels import clusters, groups, thinned
from tree_perception.settings.survey import ProjectionSettings, SurveySettings
from tree_perception.stems.clouds.plot import Candidate, Detection, Plot, candidate_through

# Table 2 of the paper, for its density.
PAPER_DENSITY_PER_M2 = 1420.0
DENOISE_NEIGHBOURS = 40  # within three by three cells
CELL_M = 0.05  # also the distance that clusters are joined over
LEAST_RETURNS = 20
TOP_CUT = 0.35
CYLINDER_M = 0.35
GAP_M = 0.25
PART_M, CLEAR_SHARE = 0.1, 0.8
RANSAC_RADIUS_M = 0.25

LOW_VEGETATION_M = 1.0
HEIGHT_SHARE_OF_CANOPY = 0.6
DENSEST_SPACING_M = 0.07  # a cloud from the ground is thinned to what an aircraft would see
TRIALS = 60
STEPS = ("clusters", "large enough", "tall enough", "continuous", "with clear space")


@dataclass(frozen=True)
class _Limits:
    """The paper's thresholds, scaled to the density and the canopy at hand."""

    cell_m: float
    neighbours: int
    gap_m: float
    height_m: float
    settings: ProjectionSettings


def detect(plot: Plot, settings: SurveySettings) -> Detection:
    """Algorithm 1 of the paper."""
    own, limits = settings.projection, _limits(plot, settings.projection)
    returns = _bright(plot, own)
    plan, heights = np.ascontiguousarray(plot.points[returns, :2].T), plot.heights_m[returns]
    on_stem, passed = np.zeros(len(plot.points), bool), Counter(dict.fromkeys(STEPS, 0))
    for slope in _directions(own.directions, own.max_angle_deg) if len(returns) else ():
        flat = (plan - slope.astype(np.float32)[:, None] * heights).T
        for cluster in _dense_clusters(flat, heights, limits, passed):
            on_stem[_stem_returns(plot, flat[cluster], heights[cluster], slope, limits, passed)] = True
    found = plot.points[on_stem]
    size = (CYLINDER_M / 2, CYLINDER_M / 2, 4 * limits.gap_m)
    stems = [axis for cluster in clusters(found, size, LEAST_RETURNS) for axis in _axes(found[cluster], limits)]
    counts = {"echoes": len(plot.points), "bright echoes": len(returns), **passed}
    return Detection(stems, counts | {"stem echoes": len(found), "axes": len(stems)})


def _limits(plot: Plot, settings: ProjectionSettings) -> _Limits:
    sparseness = max(PAPER_DENSITY_PER_M2 / plot.profile.density_per_m2, 1.0)
    height = min(settings.min_height_m, HEIGHT_SHARE_OF_CANOPY * plot.profile.canopy_height_m)
    neighbours = max(round(DENOISE_NEIGHBOURS / math.sqrt(sparseness)), LEAST_RETURNS // 2)
    return _Limits(CELL_M * sparseness**0.25, neighbours, GAP_M * math.sqrt(sparseness), height, settings)


def _bright(plot: Plot, settings: ProjectionSettings) -> Ints:
    """Scanners scale intensity as they please, so the threshold is the survey's own median."""
    returns = plot.between(LOW_VEGETATION_M, math.inf)
    median = plot.profile.median_intensity
    if settings.intensity_filter and median is not None and plot.intensity is not None:
        returns = returns[plot.intensity[returns] >= median]
    if plot.profile.kind != "airborne":
        returns = returns[thinned(plot.points[returns], DENSEST_SPACING_M)]
    return returns


def _directions(count: int, max_angle_deg: float) -> Floats:
    """Slopes (count, 2), spread evenly over a cap of the sphere on a sunflower's spiral. The first is upright."""
    steps = np.arange(count)
    tilts = np.arccos(1 - (1 - math.cos(math.radians(max_angle_deg))) * steps / max(count - 1, 1))
    turns = steps * math.pi * (3 - math.sqrt(5))
    return np.tan(tilts)[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])


def _dense_clusters(flat: Floats, heights: Floats, limits: _Limits, passed: Counter[str]) -> Iterator[Ints]:
    """Denoise and cluster the projected returns (n, 2), and apply the tests of size and height."""
    rows, columns = (np.floor(flat[:, axis] / np.float32(limits.cell_m)).astype(np.int32) for axis in (0, 1))
    rows, columns = rows - (rows.min() - 1), columns - (columns.min() - 1)
    shape = (int(rows.max()) + 2, int(columns.max()) + 2)
    cells = rows * np.int64(shape[1]) + columns
    counts = np.bincount(cells, minlength=shape[0] * shape[1]).astype(np.int32).reshape(shape)
    across = counts[:-2] + counts[1:-1] + counts[2:]
    dense = np.pad(across[:, :-2] + across[:, 1:-1] + across[:, 2:] >= limits.neighbours, 1)
    labels, count = ndimage.label(dense)
    kept = np.flatnonzero(dense.ravel()[cells])
    passed["clusters"] += count
    for members in groups(labels.ravel()[cells[kept]], LEAST_RETURNS):
        passed["large enough"] += 1
        if np.ptp(heights[kept[members]]) >= limits.height_m:
            passed["tall enough"] += 1
            yield kept[members]


def _stem_returns(
    plot: Plot, flat: Floats, heights: Floats, slope: Floats, limits: _Limits, passed: Counter[str]
) -> Ints:
    """The returns, dark ones too, in a cylinder around a cluster without its top; none if it is no stem."""
    none = np.zeros(0, np.int64)
    low, high = heights.min(), heights.max() - TOP_CUT * np.ptp(heights)
    flat = flat[heights <= high]
    if len(flat) < LEAST_RETURNS:
        return none
    foot = _densest(flat)
    x, y = foot + slope * (low + high) / 2
    near = plot.around(x, y, 2 * CYLINDER_M + math.hypot(*slope) * (high - low) / 2)
    line = np.array([*foot, *slope, low, high], np.float64)
    near, inner = _in_cylinders(plot.points, plot.heights_m, near, line)
    rises = plot.heights_m[near]
    if _discontinuity(rises[inner], limits.gap_m) > limits.settings.max_discontinuity:
        return none
    passed["continuous"] += 1
    parts = (rises / PART_M).astype(np.int64)
    within, around = np.bincount(parts, inner), np.bincount(parts)
    clear: Mask = within > CLEAR_SHARE * around
    if clear.sum() < limits.settings.min_clear_parts:
        return none
    passed["with clear space"] += 1
    return near[inner & clear[parts]]


@kernel
def _in_cylinders(points: Floats, heights: Floats, near: Ints, line: Floats) -> tuple[Ints, Mask]:
    """Those of the returns `near` that lie in the outer cylinder, and which of these lie in the inner one.

    `line` has the x and y of the axis on the ground, its two slopes, and the lowest and the highest height.
    """
    outer, inner, count = np.empty(len(near), np.int64), np.empty(len(near), np.bool_), 0
    for n in near:
        x, y = points[n, 0] - line[0] - heights[n] * line[2], points[n, 1] - line[1] - heights[n] * line[3]
        if x * x + y * y <= (2 * CYLINDER_M) ** 2 and line[4] <= heights[n] <= line[5]:
            outer[count], inner[count] = n, x * x + y * y <= CYLINDER_M**2
            count += 1
    return outer[:count], inner[:count]


def _densest(flat: Floats) -> Floats:
    """The paper's first RANSAC: of circles around some of the points (n, 2), the one that holds the most."""
    tried, counted = flat[:: 1 + len(flat) // TRIALS], flat[:: 1 + len(flat) // 500]
    within = (tried[:, :1] - counted[:, 0]) ** 2 + (tried[:, 1:] - counted[:, 1]) ** 2 <= RANSAC_RADIUS_M**2
    return counted[within[within.sum(axis=1).argmax()]].mean(axis=0) if within.any() else tried[0]


def _discontinuity(heights: Floats, gap_m: float) -> float:
    """The paper's index: long gaps, squared, for each metre of the cluster."""
    gaps = np.diff(np.sort(heights))
    return float(((gaps[gaps > gap_m] / gap_m) ** 2).sum() / gaps.sum()) if gaps.any() else math.inf


def _axes(points: Floats, limits: _Limits) -> Iterator[Candidate]:
    """The second RANSAC: the cylinder through two returns that holds the most, and again for what it leaves."""
    steepest = math.tan(math.radians(limits.settings.max_angle_deg)) + 0.05
    random = np.random.default_rng(0)
    while len(points) >= LEAST_RETURNS:
        order = np.argsort(points[:, 2], kind="stable")
        lower, upper = (points[random.choice(half, TRIALS)] for half in np.array_split(order, 2))
        slopes = (upper - lower)[:, :2] / np.maximum(upper - lower, 1e-3)[:, 2:]
        rises = points[:, 2] - lower[:, 2:]
        x, y = (points[:, k] - lower[:, k, None] - rises * slopes[:, k, None] for k in (0, 1))
        inside = x * x + y * y <= RANSAC_RADIUS_M**2
        best = (inside.sum(axis=1) * (np.hypot(*slopes.T) <= steepest)).argmax()
        own = points[inside[best]]
        if len(np.unique(np.floor(own[:, 2] / PART_M))) < max(limits.settings.min_clear_parts, 2):
            return
        line = candidate_through(own, 0.0)
        yield replace(line, reach_m=1.3 * CYLINDER_M, certain=line.length_m >= (1 - TOP_CUT) * limits.height_m)
        offsets = points - line.centre
        points = points[np.linalg.norm(offsets[:, :2] - offsets[:, 2:] * line.slope, axis=1) > 1.5 * CYLINDER_M]
