"""The removed trees, in one tile of two aligned and planarized surveys."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.change.axis import Axis
from tree_perception.change.coverage import LOW_M, Coverage, shows_feet
from tree_perception.change.distance import deviations, search_tree
from tree_perception.change.fallen import fates
from tree_perception.change.limbs import join_limbs, with_traced_stems
from tree_perception.change.measuring import describe, with_diameters
from tree_perception.change.regions import grow_regions, in_tree_regions, least_points
from tree_perception.change.splitting import split_trees
from tree_perception.change.stems import find_stems
from tree_perception.change.verdict import Evidence
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import thinned
from tree_perception.core.records import BREAST_HEIGHT_M, MAY_STAND, TOP_HIDDEN, Tree
from tree_perception.settings import Settings
from tree_perception.survey.lattice import Lattice

_THINNING_M = 0.12  # finer detail says nothing about a whole tree, and differs most between scanners
_SAMPLE_POINTS, _SAMPLE_M = 2_000_000, 10.0  # the spacing of a large survey is taken from scattered blocks
_CANOPY_CELL_M = 0.5


@dataclass(frozen=True)
class Removal:
    """What was found, with z as the height above the ground."""

    trees: list[Tree]  # numbered from 1
    crowns: list[Floats | None]  # each one's outline (k, 2)
    doubts: list[str]  # why each should be checked; empty if it need not
    points: Floats  # (n, 3) the changed points that are left after the filters
    owners: Ints  # (n,) the id of each one's tree, or 0
    distances_m: Floats  # (n,)
    judged: Floats  # (m, 2) the centres of the square metres where both surveys looked
    unsurveyed_m2: int  # where only the earlier one did
    stand: Floats  # (k, 2) all the trees of the earlier survey, if there is a machine's map to place among them
    counts: Counter[str]  # what was left after each step

    @classmethod
    def joined(cls, parts: list["Removal"]) -> "Removal":
        """All tiles as one, with the trees numbered from west to east, however the survey was cut."""
        trees = [tree for part in parts for tree in part.trees]
        crowns = [crown for part in parts for crown in part.crowns]
        doubts = [doubt for part in parts for doubt in part.doubts]
        order = sorted(range(len(trees)), key=lambda k: (trees[k].x, trees[k].y))
        ids = np.append(0, np.argsort(order) + 1)
        firsts = np.cumsum([0, *(len(part.trees) for part in parts)])
        counts: Counter[str] = Counter()
        for part in parts:
            counts.update(part.counts)
        return cls(
            [replace(trees[k], id=number + 1) for number, k in enumerate(order)],
            [crowns[k] for k in order],
            [doubts[k] for k in order],
            np.concatenate([part.points for part in parts]),
            np.concatenate([ids[(part.owners + firsts[k]) * (part.owners > 0)] for k, part in enumerate(parts)]),
            np.concatenate([part.distances_m for part in parts]),
            np.concatenate([part.judged for part in parts]),
            sum(part.unsurveyed_m2 for part in parts),
            np.concatenate([part.stand for part in parts]),
            counts,
        )

    def canopy_m2(self) -> float:
        """The ground that the trees covered, counted once where their crowns overlapped."""
        cells = np.floor(self.points[self.owners > 0, :2] / _CANOPY_CELL_M) @ (1, 1j)
        return len(np.unique(cells)) * _CANOPY_CELL_M**2


def find_removal(
    before: Floats,
    after: Floats,
    spacing_m: float,
    settings: Settings,
    in_core: Callable[[Floats], Mask],
    from_below: bool = False,
) -> Removal:
    """Compare `before` and `after` (n, 3), and keep what is `in_core`. `spacing_m` is from `plan_spacing`.

    If the later survey was scanned `from_below`, a nearer stem can hide a whole tree. It then hides its foot too.
    """
    change = settings.change
    coverage = Coverage(before, after, change.gap_m)
    earlier, later = _thin(before), _thin(after)
    density = coverage.covers(later).sum() / max(coverage.covers(earlier).sum(), 1)
    earlier = earlier[earlier[:, 2] >= LOW_M]
    deviating = deviations(earlier, search_tree(later), change.neighbours, change.threshold_m)
    changed, missing = (marks & coverage.covers(earlier) for marks in (deviating.changed, deviating.missing))
    points, distances_m = earlier[changed], deviating.distances_m[changed]
    regions = grow_regions(points, distances_m, spacing_m, change)
    in_trees = in_tree_regions(regions, points[:, 2], spacing_m, change)
    axes, owners = split_trees(points, find_stems(earlier[missing]), in_trees, spacing_m, change.min_height_m)
    axes, tree_of = join_limbs(axes, earlier[missing])
    owners = with_traced_stems(np.append(tree_of, -1)[owners], axes, points)

    large = np.bincount(owners + 1, minlength=len(axes) + 1)[1:] >= least_points(spacing_m, change)
    large |= np.array([bool(axis.stem_m) for axis in axes], bool)
    evidence = Evidence(earlier, changed, missing, later, coverage, spacing_m, density)
    verdicts = np.array([evidence.verdict(axis) if large[k] else "standing" for k, axis in enumerate(axes)], str)
    if from_below:
        hidden = ~shows_feet(after, np.reshape([axis.foot for axis in axes], (-1, 2)))
        verdicts = np.where(hidden & (verdicts != "standing"), "unsurveyed", verdicts)
    removed = np.flatnonzero(np.isin(verdicts, ("removed", "removed_top_hidden")))
    described = [describe(axes[k], points[owners == k], verdicts[k] == "removed") for k in removed]
    trees = with_diameters([tree for tree, _ in described], [axes[k] for k in removed], before, settings.survey)
    ends = fates([axes[k] for k in removed], before, after)
    trees = [replace(tree, fate=fate) for tree, fate in zip(trees, ends, strict=True)]

    may_stand = np.zeros(len(axes), np.bool_)
    may_stand[removed] = [not axes[k].stem_m and evidence.has_return_at_top(axes[k]) for k in removed]
    doubts = np.select([may_stand, verdicts == "removed_top_hidden"], [MAY_STAND, TOP_HIDDEN], "")
    here = in_core(_feet(axes))
    ids = np.zeros(len(axes) + 1, np.int64)  # the last is for the points of no tree
    ids[removed[here[removed]]] = np.arange(here[removed].sum()) + 1
    kept = np.where(np.isin(owners, removed), ids[owners] > 0, in_trees & in_core(points))
    stand = _stand(earlier, spacing_m, change.min_height_m) if change.map_file else np.zeros((0, 2))
    counts = {
        "vegetation_points": in_core(earlier),
        "changed_points": in_core(points),
        "points_in_regions": in_core(points) & (regions >= 0),
        "points_in_tree_regions": in_core(points) & in_trees,
        "candidates": here,
        "candidates_with_a_stem": here & np.array([bool(axis.stem_m) for axis in axes], bool),
        "candidates_beside_gaps": here & (verdicts == "unsurveyed"),
        "removed_but_may_stand": here & may_stand,
        "removed_top_hidden": here & (verdicts == "removed_top_hidden"),
    }
    return Removal(
        [replace(tree, id=int(ids[k])) for k, tree in zip(removed, trees, strict=True) if here[k]],
        [crown for k, (_, crown) in zip(removed, described, strict=True) if here[k]],
        doubts[removed[here[removed]]].tolist(),
        points[kept],
        ids[owners[kept]],
        distances_m[kept],
        coverage.centres[coverage.judged & in_core(coverage.centres)],
        int((coverage.blind & in_core(coverage.centres)).sum()),
        stand[in_core(stand)],
        Counter({name: int(marks.sum()) for name, marks in counts.items()}),
    )


def plan_spacing(points: Floats) -> float:
    """The distance between the thinned points of the crowns in planarized `points`, seen from above."""
    points = points[points[:, 2] >= LOW_M]
    if not len(points):
        return _THINNING_M
    blocks = Lattice.over(points, _SAMPLE_M).cells(points)
    points = points[(blocks - blocks[0]) % (len(points) // _SAMPLE_POINTS + 1) == 0]
    points = points[thinned(points, _THINNING_M)]
    counts = np.unique(Lattice.over(points, 1.0).cells(points), return_counts=True)[1]
    return float(np.percentile(counts, 75) ** -0.5)


def _thin(points: Floats) -> Floats:
    """One point of each small cube, with neighbours next to each other, which makes searching several times quicker."""
    points = points[thinned(points, _THINNING_M)]
    return points[np.argsort(Lattice.over(points, 2.0).cells(points), kind="stable")] if len(points) else points


def _stand(points: Floats, spacing_m: float, least_height_m: float) -> Floats:
    everywhere = np.ones(len(points), np.bool_)
    return _feet(split_trees(points, find_stems(points), everywhere, spacing_m, least_height_m)[0])


def _feet(axes: list[Axis]) -> Floats:
    return np.reshape([axis.at(BREAST_HEIGHT_M) for axis in axes], (-1, 2))
