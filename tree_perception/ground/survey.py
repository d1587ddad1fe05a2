"""The ground of a survey: from its classes, or by solid angle filtering from coarse cells to fine ones."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import voxel_keys
from tree_perception.core.records import Cloud
from tree_perception.ground.cells import Floors, cell_floors, plan_bounds
from tree_perception.ground.feet import is_sheet, overhanging, stem_feet
from tree_perception.ground.saf import filter_solid_angles, within_slope, without_slope
from tree_perception.ground.tin import Tin
from tree_perception.settings.ground import GroundSettings

GROUND_CLASS = 2
Source = Literal["classified", "filtered", "normalised", "absent"]

_LAYER_M = 0.2  # the returns this close above a cell's lowest one support it
_DENSE = 8  # returns in that layer make it a surface
_LAYERS = 3  # candidates taken from the bottom of a cell whose lowest return lies on no surface
_MOST_LAYERS, _WORTH_A_LAYER = 12, 0.1  # and more, while each uncovers a surface in this share of its cells
_OVERHANG_GRADIENT, _OVERHANG_M = 1.0, 1.5
_NEIGHBOURS, _NEAR_SPACINGS, _NEAR_RISE_M = 3, 2.5, 0.3  # others, this near and this level, support a candidate
_NOISE_SHARE = 0.03  # of the firm candidates in a coarse cell may yet be noise, such as a puddle's mirror image
_COARSEST_M = 16.0  # some ground is seen in every cell of this size
_GATE_M, _GATE_PER_M = 1.0, 2.0  # new ground lies within this of the coarser TIN, and this for each metre of cell
_LOOSE_DEPTH = 0.6  # point spacings below the coarser TIN, down to which a candidate needs nothing to support it
_LOOSE_FROM = 3.0  # point spacings: cells smaller than this take such candidates too
_PASSES = 3
_LEAST_CLASSIFIED = 0.5  # share of the coarse cells that must hold classified ground, for the classes to be used
_CLASS_REACH_M, _WIDEST_GAP_M = 3.0, 40.0  # classified ground speaks for what is this near it, or in such a gap
_CLIFF_GRADIENT, _MOST_ON_CLIFFS = 2.0, 0.5  # classes that put more of the ground on such slopes are not believed
_NOISE_NEIGHBOURS, _NOISE_STEP_M = 8, 0.15  # below a surface, ground is as level as this with the cells around it
_LEAST_FEET = 3  # fewer start at one level by chance
_NORMALISED_FLOOR_M = (-0.3, 2.5)  # where a cloud starts whose heights were normalised and whose ground was cut away
_NORMALISED_CELL_M, _NORMALISED_SHARE = 5.0, 0.35
_BORDER_NEIGHBOURS, _BORDER_CELLS = 16, 4


class SurveyGround(Tin):
    """A TIN that reaches beyond every point of its survey, and how it was found."""

    def __init__(self, vertices: Floats, source: Source, is_underside: bool = False) -> None:
        super().__init__(vertices)
        self.source = source
        self.is_underside = is_underside  # of undergrowth or crowns, which stands in for an absent ground


@dataclass(frozen=True)
class _Candidates:
    """The lowest few points of each cell."""

    points: Floats  # (n, 3)
    firm: Mask  # other returns support it
    cell_m: float
    spacing_m: float  # between the cells that hold a point


def survey_ground(cloud: Cloud, settings: GroundSettings) -> SurveyGround:
    """The ground under the whole of `cloud`, in the frame of its points."""
    if not len(cloud.points):
        return SurveyGround(np.zeros((0, 3)), "filtered")
    bounds = plan_bounds(cloud.points)
    classified = _classified(cloud, settings) if settings.use_classes else None
    if classified is None:
        return _unclassified(cloud, bounds, settings)
    vertices = np.vstack([classified, _beyond_classes(cloud, classified, bounds, settings)])
    return SurveyGround(_bordered(vertices, bounds, settings.cell_m), "classified")


def _unclassified(cloud: Cloud, bounds: tuple[Floats, Floats], settings: GroundSettings) -> SurveyGround:
    candidates = _candidates(cloud.points, settings.cell_m)
    feet = stem_feet(cloud.points)
    floors = candidates.points + cloud.origin * (0, 0, 1)
    if (feet is None or len(feet) >= _LEAST_FEET) and _is_normalised(floors):
        return _level_ground(cloud, bounds)
    if feet is not None:
        return SurveyGround(_bordered(feet - (0, 0, settings.cut_m), bounds, _COARSEST_M / 4), "absent")
    ground = SurveyGround(_coarse_to_fine(_without_overhang(candidates), bounds, settings), "filtered")
    if is_sheet(ground, cloud.points):
        return ground
    if _is_normalised(floors, _COARSEST_M):  # from above, few returns come from the height of the cut
        return _level_ground(cloud, bounds)
    return SurveyGround(ground.vertices - (0, 0, settings.cut_m), "absent", is_underside=True)


def _level_ground(cloud: Cloud, bounds: tuple[Floats, Floats]) -> SurveyGround:
    plane = np.array([[*bounds[0], -cloud.origin[2]]])
    return SurveyGround(_bordered(plane, bounds, _COARSEST_M), "normalised")


def _beyond_classes(
    cloud: Cloud, classified: Floats, bounds: tuple[Floats, Floats], settings: GroundSettings
) -> Floats:
    """Filtered ground (n, 3) where nobody has classified it, as in one tile among others."""
    assert cloud.classification is not None
    lowest = _floors(cloud.points, _CLASS_REACH_M).lowest
    floors = cloud.points[lowest]
    to_classified_m = _search_tree(classified[:, :2]).query(floors[:, :2], distance_upper_bound=_CLASS_REACH_M)[0]
    is_open = np.isinf(to_classified_m) & (cloud.classification[lowest] < GROUND_CLASS)
    if not is_open.any():
        return np.zeros((0, 3))
    spanned = Tin(classified, _WIDEST_GAP_M)
    is_open[is_open] = ~(spanned.planarize(floors[is_open])[:, 2] > _OVERHANG_M)  # or else crowns and roofs
    if not is_open.any():
        return np.zeros((0, 3))
    around = _around(cloud.points, floors[is_open], _COARSEST_M)
    filtered = _coarse_to_fine(_without_overhang(_candidates(around, settings.cell_m)), bounds, settings)
    inside = ((filtered[:, :2] >= bounds[0]) & (filtered[:, :2] <= bounds[1])).all(axis=1)
    on_roof = spanned.planarize(filtered)[:, 2] > _OVERHANG_M
    return filtered[inside & ~on_roof & is_open[_search_tree(floors[:, :2]).query(filtered[:, :2])[1]]]


def _around(points: Floats, places: Floats, cell_m: float) -> Floats:
    """Those of `points` in the cells that hold one of `places`, and in the cells around those."""
    steps = cell_m * np.mgrid[-1:2, -1:2, :1].reshape(3, -1).T
    size_m = (cell_m, cell_m, np.inf)
    wanted = np.unique(voxel_keys((places[:, None] + steps).reshape(-1, 3), size_m))
    return points[np.isin(voxel_keys(points, size_m), wanted)]


def _floors(points: Floats, cell_m: float, heights: Floats | None = None) -> Floors:
    return cell_floors(points, cell_m, (_LAYER_M, np.inf), heights)


def _fine_floors(points: Floats, cell_m: float) -> tuple[Floors, float]:
    """The floors of cells of `cell_m`, or of half that where the ground is densely scanned; and the size used."""
    floors = _floors(points, cell_m)
    if np.percentile(floors.counts[:, 0], 75) >= 4 * _DENSE:
        return _floors(points, cell_m / 2), cell_m / 2
    return floors, cell_m


def _candidates(points: Floats, cell_m: float) -> _Candidates:
    """Each cell's lowest point and, in case that is noise, the next ones up to the first that lies on a surface."""
    floors, fine_m = _fine_floors(points, cell_m)
    plan = points[floors.lowest, :2]
    gaps = _search_tree(plan).query(plan[:: len(plan) // 1000 + 1], [min(4, len(plan))])[0]
    spacing_m = max(cell_m, float(np.median(gaps)))
    heights, open_cells = points[:, 2].copy(), np.ones(len(plan), np.bool_)
    dense: list[Mask] = []
    taken, cells = [], []
    covered = np.zeros(len(plan), np.bool_)
    for layer in range(_MOST_LAYERS):
        if layer >= _LAYERS and dense[-1].sum() <= _WORTH_A_LAYER * len(dense[-1]):
            break
        floors = _floors(points, fine_m, heights) if layer else floors
        taken.append(floors.lowest[open_cells])
        dense.append(floors.counts[open_cells, 0] >= _DENSE)
        cells.append(np.flatnonzero(open_cells))
        covered[cells[-1]] = dense[-1]
        open_cells &= (floors.counts[:, 0] < _DENSE) & (floors.counts.sum(axis=1) > 1)
        heights[floors.lowest[open_cells]] = np.nan
    pool, firm = points[np.concatenate(taken)].astype(np.float64), np.concatenate(dense)
    level = without_slope(pool)
    kept = firm | ~_is_noise(level, covered, np.concatenate(cells))
    pool, firm = pool[kept], firm[kept]
    scaled = level[kept] / (_NEAR_SPACINGS * spacing_m, _NEAR_SPACINGS * spacing_m, _NEAR_RISE_M)
    firm[~firm] = _search_tree(scaled).query(scaled[~firm], [_NEIGHBOURS + 1], distance_upper_bound=1)[0][:, 0] < 1
    return _Candidates(pool, firm | ~firm.any(), fine_m, spacing_m)


def _without_overhang(candidates: _Candidates) -> _Candidates:
    """Crowns may reach past the edge of the ground. With no ground beyond them, they would pass for a hillside."""
    points, firm = candidates.points, np.flatnonzero(candidates.firm)
    low = firm[~overhanging(points[firm], _OVERHANG_GRADIENT, _OVERHANG_M)]
    outside = np.isnan(Tin(points[low]).heights(points))
    outside[low] = False
    if not outside.any():
        return candidates
    distances, nearest = _search_tree(points[low, :2]).query(points[outside, :2])
    kept = ~outside
    kept[outside] = points[outside, 2] - points[low[nearest], 2] < np.minimum(_OVERHANG_M, distances)
    return replace(candidates, points=points[kept], firm=candidates.firm[kept])


def _is_noise(level: Floats, covered: Mask, cells: Ints) -> Mask:
    """Which of the candidates `level` (n, 3) lie under a surface, and at no common level with those around them.

    `covered` marks the cells in which a surface was found. The first candidates are the lowest of each cell.
    """
    lowest, under = level[: len(covered)], np.flatnonzero(covered[cells])
    noise = np.zeros(len(level), np.bool_)
    if len(lowest) > _NOISE_NEIGHBOURS:
        around = _search_tree(lowest[:, :2]).query(level[under, :2], np.arange(_NOISE_NEIGHBOURS) + 2)[1]
        noise[under] = np.median(np.abs(lowest[around, 2] - level[under, 2:]), axis=1) > _NOISE_STEP_M
    return noise


def _search_tree(points: Floats) -> cKDTree:
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def _classified(cloud: Cloud, settings: GroundSettings) -> Floats | None:
    """One classified ground point for each cell, unless most of the survey has none, or they form no surface."""
    if cloud.classification is None:
        return None
    ground = cloud.points[cloud.classification == GROUND_CLASS]
    if not len(ground):
        return None
    with_ground, with_points = (len(_floors(points, _COARSEST_M).lowest) for points in (ground, cloud.points))
    if with_ground < _LEAST_CLASSIFIED * with_points:
        return None
    vertices = ground[_fine_floors(ground, settings.cell_m)[0].lowest].astype(np.float64)
    return None if overhanging(vertices, _CLIFF_GRADIENT).mean() > _MOST_ON_CLIFFS else vertices


def _is_normalised(floors: Floats, cell_m: float = _NORMALISED_CELL_M) -> bool:
    """Whether stems start at one level near zero, with no surface between them."""
    feet = floors[_floors(floors, cell_m).lowest, 2]
    level = np.percentile(feet, 10)
    low, high = _NORMALISED_FLOOR_M
    on_level = [np.mean(abs(heights - level) < _LAYER_M / 2) for heights in (feet, floors[:, 2])]
    near_level = np.mean(floors[:, 2] < level + 5 * _LAYER_M)
    return bool(low <= level <= high and on_level[0] >= 0.5 and near_level < _NORMALISED_SHARE)


def _coarse_to_fine(candidates: _Candidates, bounds: tuple[Floats, Floats], settings: GroundSettings) -> Floats:
    """The TIN's vertices. Each round halves the cells, and filters heights above the round before."""
    points = candidates.points
    coarsest_m = min(_COARSEST_M, float((bounds[1] - bounds[0]).max()) / 3)
    halvings = int(np.log2(max(coarsest_m / candidates.cell_m, 1)))
    level, vertices = without_slope(points), points
    for halving in range(halvings, -1, -1):
        cell_m = candidates.cell_m * 2**halving
        admitted = candidates.firm
        if cell_m < _LOOSE_FROM * candidates.spacing_m:
            admitted = admitted | (level[:, 2] > -_LOOSE_DEPTH * candidates.spacing_m)
        if halving < halvings:
            admitted = admitted & (abs(level[:, 2]) < _GATE_M + _GATE_PER_M * cell_m)
        chosen = np.flatnonzero(admitted)
        chosen = chosen[_coarse_floors(level[chosen], cell_m) if halving else _floors(level[chosen], cell_m).lowest]
        if halving < halvings:
            chosen = chosen[within_slope(level[chosen], settings)]
        chosen = chosen[filter_solid_angles(level[chosen], settings, _PASSES)]
        if len(chosen) or vertices is points:
            vertices = _bordered(points[chosen] if len(chosen) else points, bounds, cell_m)
        if halving:
            level = Tin(vertices).planarize(points)
    return vertices


def _coarse_floors(points: Floats, cell_m: float) -> Ints:
    """In each cell the lowest of `points` that has more below it than noise can account for."""
    columns, rows = np.floor(points[:, :2] / cell_m).astype(np.int64).T
    cells = (rows << 32) + np.where(rows % 2, -columns, columns)  # to and fro, so that neighbours follow each other
    order = np.lexsort((points[:, 2], cells))
    _, starts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    return order[starts + (_NOISE_SHARE * counts).astype(int)]


def _bordered(vertices: Floats, bounds: tuple[Floats, Floats], cell_m: float) -> Floats:
    """`vertices`, and a ring of others just outside `bounds` that carry on the slope of the nearest ground."""
    low, high = bounds[0] - cell_m, bounds[1] + cell_m
    corners = np.array([low, (high[0], low[1]), high, (low[0], high[1]), low])
    step_m = max(_BORDER_CELLS * cell_m, float((high - low).max()) / 1000)
    steps = np.ceil(np.tile(high - low, 2) / step_m).astype(int)
    ring = np.concatenate([np.linspace(corners[k], corners[k + 1], steps[k], endpoint=False) for k in range(4)])
    ranks = np.arange(min(_BORDER_NEIGHBOURS, len(vertices))) + 1
    near = vertices[_search_tree(vertices[:, :2]).query(ring, ranks)[1]]
    middle = near.mean(axis=1)
    offsets = near - middle[:, None]
    moments = np.einsum("nki,nkj->nij", offsets, offsets)
    damping = 0.02 * np.trace(moments[:, :2, :2], axis1=1, axis2=2) + 1e-6  # a row of vertices has no cross slope
    slopes = np.linalg.solve(moments[:, :2, :2] + damping[:, None, None] * np.eye(2), moments[:, :2, 2:])[..., 0]
    heights = middle[:, 2] + ((ring - middle[:, :2]) * slopes).sum(axis=1)
    return np.concatenate([np.column_stack([ring, heights]), vertices])
