"""What a thinning has left, on the ground within reach of the strip roads: in all, and for each stretch of road."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import Tree, tree_values
from tree_perception.harvest.machine import STEP_M, cells_near
from tree_perception.harvest.stand_figures import M2_PER_HA, stand_figures
from tree_perception.harvest.thinning.records import Reason
from tree_perception.harvest.thinning.roads import last_road_m
from tree_perception.settings import Settings

STRETCH_M = 20.0
_WIDTH_SAMPLE_M = 10.0  # of road, over which the nearest stem on each side gives one width
_AGAIN_M = 2.0  # so near to an earlier part of the trail, the machine is on the same road again


@dataclass(frozen=True)
class Outcome:
    """Of a stretch of road, or of all. Only stems of `thinning.min_dbh_m` count. What cannot be known is None."""

    from_m: float
    to_m: float
    area_m2: float  # seen, in the stand and within reach
    felled: int
    removal: float | None  # the felled trees' share of the basal area
    stems_per_ha: float | None  # this and the next two are of the trees that stand
    basal_area_m2_per_ha: float | None
    mean_dbh_m: float | None
    planned_per_ha: float | None  # once the trees that are still to be cut have gone
    road_width_m: float | None
    road_spacing_m: float | None


def outcomes(
    trees: Sequence[Tree], trail: Floats, counts: Callable[[Floats], Mask], settings: Settings
) -> tuple[Outcome, list[Outcome]]:
    """Of all, and of each stretch of the chassis' `trail` (n, 2). `counts` tells which places are of the stand."""
    thinning, reach_m = settings.thinning, settings.machine.reach_m
    first = _first_passes(trail)
    steps_m = np.linalg.norm(np.diff(trail, axis=0, prepend=trail[:1]), axis=1)
    along_m = np.cumsum(np.minimum(steps_m[first], 2 * STEP_M))  # a longer step leads to another shift's road
    ends_m = np.append(STRETCH_M * np.arange(max(round(along_m[-1] / STRETCH_M), 1)), along_m[-1])
    stretches, road = np.searchsorted(ends_m[1:-1], along_m), cKDTree(trail[first])

    def stretch_of(xy: Floats) -> Ints:
        """That of the nearest road, or -1."""
        distances_m, nearest = road.query(xy)
        return np.where((distances_m <= reach_m) & counts(xy), stretches[nearest], -1)

    trees = [tree for tree in trees if _is_counted(tree, thinning.min_dbh_m)]
    of_trees, of_cells = stretch_of(tree_values(trees, "x", "y")), stretch_of(cells_near(road.data, reach_m))
    standing = [tree for tree in trees if tree.state == "standing"]
    widths_m = _widths_m(road, along_m, standing, reach_m)
    sampled = np.searchsorted(ends_m[1:-1], _WIDTH_SAMPLE_M * (np.arange(len(widths_m)) + 0.5))
    spacings_m = np.full(len(ends_m) - 1, np.nan)
    for k in range(len(spacings_m)):
        middle = int(np.median(first[stretches == k]))
        spacings_m[k] = last_road_m(trail[: middle + 1], thinning.road_width_m, 2 * thinning.road_spacing_m) or np.nan

    def outcome(low: int, high: int) -> Outcome:
        inside = [trees[k] for k in np.flatnonzero((low <= of_trees) & (of_trees < high))]
        area_m2 = float(np.count_nonzero((low <= of_cells) & (of_cells < high)))
        stand = stand_figures(inside, area_m2)
        before, left = stand.before.basal_area_m2_per_ha, stand.after
        planned = sum(tree.state == "standing" and tree.advice != "cut" for tree in inside)
        felled_m2_per_ha = stand.felled.basal_area_m2_per_ha
        return Outcome(
            from_m=float(ends_m[low]),
            to_m=float(ends_m[high]),
            area_m2=area_m2,
            felled=stand.felled.stems,
            removal=felled_m2_per_ha / before if before and felled_m2_per_ha is not None else None,
            stems_per_ha=left.stems_per_ha,
            basal_area_m2_per_ha=left.basal_area_m2_per_ha,
            mean_dbh_m=left.mean_dbh_m,
            planned_per_ha=planned * M2_PER_HA / area_m2 if area_m2 else None,
            road_width_m=_mean(widths_m[(low <= sampled) & (sampled < high)]),
            road_spacing_m=_mean(spacings_m[low:high]),
        )

    return outcome(0, len(spacings_m)), [outcome(k, k + 1) for k in range(len(spacings_m))]


def _is_counted(tree: Tree, min_dbh_m: float) -> bool:
    """Of a tree without a DBH, only the advice says whether it is undergrowth."""
    if tree.dbh_m is not None:
        return tree.dbh_m >= min_dbh_m
    return tree.advice_reason not in (None, Reason.UNDERGROWTH.value)


def _first_passes(trail: Floats) -> Ints:
    """The rows of the trail at which the machine had not been before."""
    earliest = np.array([min(rows) for rows in cKDTree(trail).query_ball_point(trail, _AGAIN_M)])
    return np.flatnonzero(np.arange(len(trail)) - earliest <= _AGAIN_M / STEP_M + 1)


def _widths_m(road: cKDTree, along_m: Floats, standing: list[Tree], reach_m: float) -> Floats:
    """For each sample of the road, from the nearest bark on its left to that on its right. Infinite if one is bare."""
    sides_m = np.full((int(along_m[-1] // _WIDTH_SAMPLE_M) + 1, 2), np.inf)
    if road.n > 1:
        values, points = tree_values(standing, "x", "y", "dbh_m"), road.data @ np.array([1, 1j])
        distances_m, k = road.query(values[:, :2])
        ways = np.exp(1j * np.angle(np.gradient(points)))
        offsets = (values[:, :2] @ np.array([1, 1j]) - points[k]) / ways[k]
        abeam = (np.abs(offsets.real) <= STEP_M) & (distances_m <= reach_m)
        cells = (along_m[k] // _WIDTH_SAMPLE_M).astype(int)[abeam], (offsets.imag > 0).astype(int)[abeam]
        np.minimum.at(sides_m, cells, (np.abs(offsets.imag) - np.nan_to_num(values[:, 2]) / 2)[abeam])
    return sides_m[:-1].sum(axis=1)  # the last is cut short


def _mean(values: Floats) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else None
