"""Single trees among changed points: one for each stem that shows, and one for each top that no stem accounts for."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tree_perception.change.axis import APEX_M, STEM_REACH_M, Axis, Columns, fit_line
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import groups
from tree_perception.survey.lattice import Lattice

_STEM_ZONE = 0.5  # of a tree's height: a line that starts higher is a leader or a branch
_TOP_CELL_M, _TOP_WINDOW_M = 0.25, 0.9
_TOP_REACH_M = 1.0
_CROWN_GAP_M = 4.0  # the longest stretch of a tree's axis without a return near it
_CAP, _CAP_SECTORS = 0.2, 8  # the top share of a tree's height, whose width tells a broad crown from a slender one
_SLENDER_CAP, _BROADEST = 0.08, 0.4  # radii, for each metre of height
_SPREAD_PER_CAP = 2.0
_RING_M = 0.5
_LAYER_M = 2.0
_OWNED = 1.5  # crown radii from the axis


def split_trees(
    points: Floats, stems: list[Axis], may_be_top: Mask, spacing_m: float, least_height_m: float
) -> tuple[list[Axis], Ints]:
    """The trees in planarized `points` (n, 3), and the tree of each point or -1."""
    columns = Columns(points)
    axes = [_with_top(stem, columns, spacing_m) for stem in stems]
    axes = [axis for axis in axes if axis.stem_m and axis.stem_m[0] <= _STEM_ZONE * axis.top_m]
    axes = _distinct([_with_spread(axis, columns, spacing_m) for axis in axes if axis.top_m >= least_height_m])
    tops = _tops(points[may_be_top], spacing_m, least_height_m)
    unclaimed = np.ones(len(tops), np.bool_)
    for axis in axes:
        unclaimed &= ~_in_crown(tops, axis)
    while unclaimed.any():
        top = tops[first := unclaimed.argmax()]
        axes.append(
            _stemless(_with_top(Axis(top[:2], np.zeros(2), float(top[2])), columns, spacing_m), columns, spacing_m)
        )
        unclaimed &= ~_in_crown(tops, axes[-1])
        unclaimed[first] = False
    owners = _owners(axes, columns)
    for own in groups(owners + 1):
        if (k := owners[own[0]]) >= 0 and not axes[k].stem_m:
            axes[k] = _through_crown(axes[k], points[own])
    axes = _distinct(axes)
    return axes, _owners(axes, columns)


def _with_top(stem: Axis, columns: Columns, spacing_m: float) -> Axis:
    """Follow a stem up through its crown."""
    tall = replace(stem, top_m=float(columns.points[:, 2].max(initial=stem.top_m)))
    heights = np.sort(columns.points[columns.around(tall, _TOP_REACH_M + spacing_m), 2])
    heights = np.append(stem.top_m, heights[heights > stem.top_m])
    return replace(stem, top_m=float(heights[np.argmax(np.diff(heights, append=np.inf) > _CROWN_GAP_M)]))


def _with_spread(axis: Axis, columns: Columns, spacing_m: float) -> Axis:
    """Widen a tree whose cap goes on outwards in most directions. A neighbour's crown lies in only a few."""
    cap = columns.points[columns.around(axis, _BROADEST * axis.top_m)]
    cap = cap[cap[:, 2] > (1 - _CAP) * axis.top_m]
    offsets, ring_m = (cap[:, :2] - axis.at(cap[:, 2])) @ (1, 1j), max(_RING_M, 3 * spacing_m)
    filled = np.zeros((_CAP_SECTORS, int(_BROADEST * axis.top_m / ring_m) + 3), np.bool_)
    sectors = np.floor(np.angle(offsets) / (2 * np.pi) * _CAP_SECTORS).astype(int)
    filled[sectors, (abs(offsets) / ring_m).astype(int)] = True
    cap_m = ring_m * (0.5 + np.argmin(filled[:, 1:].mean(axis=0) > 0.5))
    broad = cap_m > max(_SLENDER_CAP * axis.top_m, APEX_M)
    return replace(axis, spread_m=float(min(_SPREAD_PER_CAP * cap_m, _BROADEST * axis.top_m))) if broad else axis


def _stemless(axis: Axis, columns: Columns, spacing_m: float) -> Axis:
    """The tree under a top. The highest twig of a broad crown is off its middle, so the axis is moved there."""
    axis = _with_spread(axis, columns, spacing_m)
    for _ in range(3):
        if axis.spread_m:
            crown = columns.points[columns.around(axis, axis.spread_m)]
            middle = crown[crown[:, 2] > (1 - 2 * _CAP) * axis.top_m, :2].mean(axis=0, dtype=np.float64)
            axis = _with_spread(replace(axis, foot=middle), columns, spacing_m)
    return axis


def _in_crown(points: Floats, axis: Axis) -> Mask:
    return (axis.gaps(points) < axis.crown_radii(points[:, 2])) & (points[:, 2] < axis.top_m + _LAYER_M)


def _distinct(axes: list[Axis]) -> list[Axis]:
    """Without those that meet an earlier one: they are the same tree, found twice."""
    kept: list[Axis] = []
    feet = np.zeros((0, 2))
    for axis in axes:
        heights = np.linspace(0, _STEM_ZONE * axis.top_m, 12)
        line = np.column_stack([axis.at(heights), heights])
        near = np.flatnonzero(np.hypot(*(feet - axis.foot).T) < axis.top_m / 2)
        unplaced = [not axis.stem_m and axis.top_m < kept[k].top_m + _LAYER_M for k in near]
        if all(np.array([kept[k].gaps(line).min() for k in near]) > np.where(unplaced, APEX_M, STEM_REACH_M)):
            kept, feet = [*kept, axis], np.vstack([feet, axis.foot])
    return kept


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
    owners, least = np.full(len(columns.points), -1), np.full(len(columns.points), _OWNED)
    for k, axis in enumerate(axes):
        near = columns.around(axis, _OWNED * float(axis.crown_radii(0.0)))
        near = near[columns.points[near, 2] <= axis.top_m + _LAYER_M]
        depths = axis.gaps(columns.points[near]) / axis.crown_radii(columns.points[near, 2])
        deeper = depths < least[near]
        owners[near[deeper]], least[near[deeper]] = k, depths[deeper]
    return owners


def _through_crown(axis: Axis, points: Floats) -> Axis:
    """Lean a tree whose stem is hidden through the middle of each layer of its crown. A broad crown shows no lean."""
    layers = [points[layer] for layer in groups((points[:, 2] // _LAYER_M).astype(np.int64), least=3)]
    if not layers:
        return axis
    lows, highs = np.array([np.percentile(layer, (5, 95), axis=0) for layer in layers]).transpose(1, 0, 2)
    middles, widths = (lows + highs) / 2, np.hypot(*(highs - lows)[:, :2].T)
    weights = widths**2 + 0.01 if axis.spread_m else 1 / (widths + APEX_M)
    damping_m2 = np.inf if axis.spread_m else (axis.top_m / 6) ** 2
    for _ in range(3):
        foot, slope = fit_line(middles, weights / (1 + (2 * axis.gaps(middles) / APEX_M) ** 2), damping_m2)
        axis = replace(axis, foot=foot, slope=slope)
    return axis
