"""Single trees in a heap of points: one for each stem that shows, and one for each top that no stem accounts for."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tree_perception.arrays import Floats, Ints, Mask
from tree_perception.change.distance import search_tree
from tree_perception.change.rasters import Lattice
from tree_perception.geometry.voxels import Voxels, clusters, groups

STEM_REACH_M = 0.4  # from the axis

_VOXEL_M = 0.3  # means over voxels this large make a line of a stem, however densely it was scanned
_PCA_NEIGHBOURS = 8
_LEAST_LINEARITY = 0.7  # share of the largest eigenvalue
_LEAST_UPRIGHTNESS = 0.87  # cosine of its eigenvector's lean
_PIECE_M = (0.35, 0.35, 1.5)  # stem points whose voxels of this size touch are one piece
_STEP_M, _LEAST_STEM_M = 0.5, 3.0  # a stem has points in enough steps of height to make this length
_SAME_STEM_M = 0.7
_LEAN_DAMPING_M2 = 2.0  # holds a short piece upright
_STEM_ZONE = 0.6  # of a tree's height: a line that starts higher is a leader or a branch
_TOP_CELL_M, _TOP_WINDOW_M = 0.25, 0.9
_APEX_M, _FLARE, _WIDEST = (
    1.2,
    0.4,
    0.17,
)  # a crown's radius: at its top, for each metre down, and at most for its height
_TOP_REACH_M = 1.0
_CROWN_GAP_M = 4.0  # the longest stretch of a tree's axis without an echo near it
_LAYER_M = 2.0


@dataclass(frozen=True)
class Axis:
    """A straight tree over planarized ground."""

    foot: Floats  # (2,) m
    slope: Floats  # (2,) metres in x and y for each metre up
    top_m: float
    stem_m: tuple[float, float] | None = None  # the heights between which its stem shows

    def at(self, heights_m: Floats | float) -> Floats:
        return self.foot + np.multiply.outer(heights_m, self.slope)

    def gaps(self, points: Floats) -> Floats:
        """The level distance of each of `points` (n, 3) from the axis."""
        return np.hypot(*(points[:, :2] - self.at(points[:, 2])).T)

    def crown_radii(self, heights_m: Floats) -> Floats:
        """How far the tree's branches may reach at each height."""
        return np.minimum(_APEX_M + _FLARE * (self.top_m - heights_m), max(_WIDEST * self.top_m, _APEX_M))


class Columns:
    """Planarized points, to be looked up by their distance from an axis."""

    def __init__(self, points: Floats) -> None:
        self.points, self._plan = points, search_tree(points[:, :2])

    def around(self, axis: Axis, radius_m: float) -> Ints:
        reach_m = radius_m + float(np.hypot(*axis.slope)) * axis.top_m / 2
        near = np.array(self._plan.query_ball_point(axis.at(axis.top_m / 2), reach_m), np.int64)
        return near[axis.gaps(self.points[near]) <= radius_m]


def find_axes(
    points: Floats, may_be_top: Mask | None, spacing_m: float, least_height_m: float
) -> tuple[list[Axis], Ints]:
    """The trees in planarized `points` (n, 3), and the tree of each point or -1."""
    if len(points) <= _PCA_NEIGHBOURS:
        return [], np.full(len(points), -1)
    columns = Columns(points)
    axes = [_with_top(axis, columns, spacing_m) for axis in _stem_axes(points)]
    axes = [axis for axis in axes if axis.stem_m and axis.stem_m[0] <= _STEM_ZONE * axis.top_m]
    for top in _tops(points if may_be_top is None else points[may_be_top], spacing_m, least_height_m):
        if not any(axis.gaps(top[None]) < axis.crown_radii(min(top[2], axis.top_m)) for axis in axes):
            axes.append(Axis(top[:2], np.zeros(2), float(top[2])))
    axes = [axis for axis in axes if axis.top_m >= least_height_m]
    owners = _owners(axes, columns)
    for own in groups(owners + 1):
        if (k := owners[own[0]]) >= 0 and not axes[k].stem_m:
            axes[k] = _through_crown(axes[k], points[own])
    axes = _distinct(axes)
    return axes, _owners(axes, columns)


def stem_points(points: Floats) -> Mask:
    """Which points lie on an upright line, by principal components (Pietrzyk and Lindenbergh, section 3.3)."""
    around = points[search_tree(points).query(points, np.arange(min(_PCA_NEIGHBOURS, len(points))) + 1)[1]]
    around = around - around.mean(axis=1, keepdims=True)
    moments = around.transpose(0, 2, 1) @ around
    totals = np.trace(moments, axis1=1, axis2=2)
    on_stem = moments[:, 2, 2] > _LEAST_LINEARITY * _LEAST_UPRIGHTNESS**2 * totals  # implied by the test, and quicker
    values, vectors = np.linalg.eigh(moments[on_stem])
    on_stem[on_stem] = (values[:, 2] > _LEAST_LINEARITY * totals[on_stem]) & (
        abs(vectors[:, 2, 2]) > _LEAST_UPRIGHTNESS
    )
    return on_stem


def _distinct(axes: list[Axis]) -> list[Axis]:
    """Without those that meet an earlier one below their crowns: they are the same tree, found twice."""
    kept: list[Axis] = []
    for axis in axes:
        heights = np.linspace(0, _STEM_ZONE * axis.top_m, 12)
        line = np.column_stack([axis.at(heights), heights])
        reach_m = STEM_REACH_M if axis.stem_m else _APEX_M
        near = (other for other in kept if abs(complex(*(other.foot - axis.foot))) < axis.top_m / 2)
        if all(other.gaps(line).min() > reach_m for other in near):
            kept.append(axis)
    return kept


def _stem_axes(points: Floats) -> list[Axis]:
    """Lines through the pieces of stem, the largest first. Each takes in the other pieces along it."""
    means = Voxels(points, _VOXEL_M).means(points)
    means = means[stem_points(means)]
    if not len(means):
        return []
    columns, free, highest_m = Columns(means), np.ones(len(means), np.bool_), float(means[:, 2].max())
    axes = []
    for piece in sorted(clusters(means, _PIECE_M, least=3), key=len, reverse=True):
        for _ in range(2):  # a piece may hold two stems that stand close together
            own = _densest(means, piece[free[piece]])
            for _ in range(3):
                if len(own) < 3:
                    break
                axis = Axis(*_line(means[own]), highest_m)
                own = columns.around(axis, STEM_REACH_M)
                own = own[free[own]]
            heights = means[own, 2]
            if len(np.unique(heights // _STEP_M)) * _STEP_M < _LEAST_STEM_M:
                break
            free[columns.around(axis, _SAME_STEM_M)] = False
            axes.append(replace(axis, stem_m=(float(heights.min()), float(heights.max()))))
    return axes


def _densest(points: Floats, piece: Ints) -> Ints:
    """The part of a piece that stands over the spot with most of it."""
    if not len(piece):
        return piece
    close = np.linalg.norm(points[piece[:: len(piece) // 100 + 1], None, :2] - points[piece, :2], axis=2) < STEM_REACH_M
    return piece[close[close.sum(axis=1).argmax()]]


def _line(points: Floats) -> tuple[Floats, Floats]:
    """The foot and slope of the line through `points`."""
    mean = points.mean(axis=0, dtype=np.float64)
    offsets = points - mean
    slope = offsets[:, 2] @ offsets[:, :2] / (offsets[:, 2] @ offsets[:, 2] + _LEAN_DAMPING_M2)
    return mean[:2] - slope * mean[2], slope


def _with_top(axis: Axis, columns: Columns, spacing_m: float) -> Axis:
    """Follow a stem up through its crown."""
    assert axis.stem_m
    tall = replace(axis, top_m=float(columns.points[:, 2].max()))
    heights = np.sort(columns.points[columns.around(tall, _TOP_REACH_M + spacing_m), 2])
    heights = np.append(axis.stem_m[1], heights[heights > axis.stem_m[1]])
    return replace(axis, top_m=float(heights[np.argmax(np.diff(heights, append=np.inf) > _CROWN_GAP_M)]))


def _tops(points: Floats, spacing_m: float, least_height_m: float) -> Floats:
    """The points that are the highest around them, the highest first."""
    if not len(points):
        return points
    lattice = Lattice.over(points, _TOP_CELL_M)
    reach = int((_TOP_WINDOW_M + 2 * spacing_m) / _TOP_CELL_M)
    disc = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) <= reach
    around = ndimage.maximum_filter(np.nan_to_num(lattice.highest(points)), footprint=disc).ravel()
    tops = points[points[:, 2] >= np.maximum(around[lattice.cells(points)], least_height_m)]
    return tops[np.argsort(-tops[:, 2], kind="stable")].astype(np.float64)


def _owners(axes: list[Axis], columns: Columns) -> Ints:
    """Each point goes to the tree whose crown it lies deepest in."""
    owners, least = np.full(len(columns.points), -1), np.full(len(columns.points), 1.5)
    for k, axis in enumerate(axes):
        near = columns.around(axis, 1.5 * float(axis.crown_radii(np.zeros(1))[0]))
        near = near[columns.points[near, 2] <= axis.top_m + _STEP_M]
        depths = axis.gaps(columns.points[near]) / axis.crown_radii(columns.points[near, 2])
        deeper = depths < least[near]
        owners[near[deeper]], least[near[deeper]] = k, depths[deeper]
    return owners


def _through_crown(axis: Axis, points: Floats) -> Axis:
    """Lean a tree whose stem is hidden: through its top, and the middle of each layer of its crown."""
    layers = [points[layer] for layer in groups((points[:, 2] // _LAYER_M).astype(np.int64), least=3)]
    if not layers:
        return axis
    middles = np.array([np.percentile(layer, (5, 95), axis=0).mean(axis=0) for layer in layers])
    drops, offsets = middles[:, 2] - axis.top_m, middles[:, :2] - axis.foot
    slope, weights = np.zeros(2), np.ones(len(drops))
    for _ in range(3):
        weights = 1 / (1 + (np.hypot(*(offsets - np.outer(drops, slope)).T) / _APEX_M * 2) ** 2)
        slope = (weights * drops) @ offsets / (weights @ drops**2 + axis.top_m**2 / 4)
    return Axis(axis.foot - slope * axis.top_m, slope, axis.top_m)
