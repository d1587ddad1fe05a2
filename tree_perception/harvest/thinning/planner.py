"""Advice for the trees within reach of the path, planned on a plot that moves with the machine.

Trees beyond reach ahead are planned too, but only so that the others are chosen well. Advice that was given stands,
unless a neighbour is felled against it, or the strip road turns towards the tree or away from it. What the ground
behind was left over or under the target is carried forward, so that the whole stand comes to the target.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Mask
from tree_perception.harvest.machine import travel_direction
from tree_perception.harvest.stand_figures import M2_PER_HA
from tree_perception.harvest.thinning.competition import Competition
from tree_perception.harvest.thinning.guessed_road import GuessedRoad
from tree_perception.harvest.thinning.records import Density, Reason, Stems
from tree_perception.harvest.thinning.roads import Course, detoured, planned_ahead
from tree_perception.settings.harvest import ThinningSettings

PLOT_REACHES, AHEAD_REACHES = 3.0, 1.4  # the plot's radius and the road's length, in reaches of the crane
_FULL_REACHES = (
    2.0  # within which the plot counts in full. The further it looks ahead, the better are the first choices
)
_AHEAD_WEIGHT = 0.7  # of the ground beyond reach: its stems are not all found, and the machine may never get there
_AROUND_M, _LEAST_SEEN = 3.0, 0.6  # so much of the ground so near a tree must have been seen
_RING = _AROUND_M * np.sqrt((np.arange(12) + 0.5) / 12) * np.exp(2.4j * np.arange(12))  # evenly over a disc
_SIZE_WEIGHTS = (2.0, 3.0, 4.0)  # where the removal limit is in the way, thinner trees are taken for the same number
_LEAST_AREA_M2 = 50.0
_CARRIED = (-0.25, 0.15)  # the most that is carried forward, as shares of the plot's target. A cut cannot be undone
_RIM_REACHES = 0.7  # from the trail, beyond which the ground counts ever less towards the density that is shown
_ROAD_PLAY_M = 0.5  # by which a road must have moved clear of a tree, for the tree's advice to be withdrawn
_ROAD_COSTS = {Reason.ROAD: 0.0, Reason.CROP: 2.0, Reason.UNDERGROWTH: 0.1}  # any other: 1
_SETTLED = (Reason.ROAD, Reason.SUPPRESSED, Reason.CROWDED, Reason.CROP, Reason.LIMIT)

Seen = Callable[[Floats], Mask]  # whether the ground at places (n, 2) has been seen


@dataclass(frozen=True)
class _Plot:
    """Where the trees stand against the path and what has been seen."""

    reached: Mask  # with its bark within reach of the path
    known: Mask  # with its surroundings seen
    weights: Floats  # how much each counts: nothing if it is undergrowth, or outside the area
    area_m2: float
    passed: Floats  # by how much each counts less than at the last plan, since the machine has gone on
    passed_m2: float  # likewise, of the area
    spacing_m: float  # between the trees, if they stood on a square grid at the target
    on_road: Mask
    off_road: Mask  # well clear of the road ahead, of the trail and of the planned roads


class Planner:
    """Keeps the advice that it has given, by tree id."""

    def __init__(self, settings: ThinningSettings, reach_m: float) -> None:
        self._settings, self._reach_m = settings, reach_m
        self.reasons: dict[int, Reason] = {}
        self.felled: set[int] = set()  # of the advised trees
        self.basal_areas_m2: dict[int, float] = {}  # of the advised trees that count
        self.road_ahead: Floats = np.zeros((0, 2))  # as last planned
        self._guessed = GuessedRoad()
        self._planned_at: Floats | None = None
        self._carried = np.zeros(2)  # stems and basal area by which the ground behind the plot is over the targets

    def plan(
        self, stems: Stems, path: Floats, seen: Seen, in_stand: Seen | None = None, course: Course | None = None
    ) -> None:
        """Advise on `stems`, which are all within `PLOT_REACHES` of the end of `path` (n, 2).

        Only the ground `in_stand` is brought to the target, or its edge would be cut harder for what stands beyond.
        Without a `course`, the machine heads the way that it last drove.
        """
        course = self._lay_roads(stems, path[-1], course or Course(travel_direction(path)))
        if not len(stems.ids):
            return
        plot = self._plot(stems, path, seen, in_stand, course)
        self._follow_fellings(stems, plot)
        passed_by = self._passed_by(stems, plot, path[-1])
        self._carry_forward(stems, plot, path[-1], passed_by)
        small, ids = stems.dbh_m < self._settings.min_dbh_m, stems.ids.tolist()
        advised = plot.reached | np.array([tree_id in self.reasons for tree_id in ids])
        for k in np.flatnonzero(advised & ~small):
            self.basal_areas_m2[ids[k]] = float(stems.basal_area_m2[k])
        must_go = (plot.on_road & stems.sure) | np.isin(stems.ids, course.blocking)
        let_go = plot.off_road | ~(stems.sure | plot.on_road)
        for k in np.flatnonzero(advised & ~stems.felled):
            if stems.kept[k]:
                self.reasons[ids[k]] = Reason.KEPT
            elif must_go[k]:
                self.reasons[ids[k]] = Reason.ROAD
            elif (reason := self.reasons.get(ids[k])) not in _SETTLED or (reason is Reason.ROAD and let_go[k]):
                self.reasons[ids[k]] = Reason.UNDERGROWTH if small[k] else Reason.UNSURE
        self._choose(stems, plot, advised & plot.known, passed_by)

    def reopen(self, ids: list[int], settings: ThinningSettings) -> None:
        """Let the next plan decide anew on these standing trees, unless they are on the road, by these settings."""
        if settings is not self._settings:
            self._settings, self._carried = settings, np.zeros(2)
        for tree_id in ids:
            if self.reasons.get(tree_id) in _SETTLED and self.reasons[tree_id] is not Reason.ROAD:
                del self.reasons[tree_id]

    def lose_place(self) -> None:
        """The map's frame may be another from now on."""
        self.road_ahead, self._guessed, self._planned_at = np.zeros((0, 2)), GuessedRoad(), None

    def forget(self, tree_id: int) -> None:
        """Of what proved to be no tree."""
        self.reasons.pop(tree_id, None)
        self.basal_areas_m2.pop(tree_id, None)
        self.felled.discard(tree_id)

    def removal_m2(self) -> tuple[float, float]:
        """The basal area that is felled or to be cut, and that of all advised trees."""
        gone = self.felled.union(k for k, reason in self.reasons.items() if reason.advice == "cut")
        return sum(self.basal_areas_m2.get(k, 0.0) for k in gone), sum(self.basal_areas_m2.values())

    def to_cut(self, stems: Stems) -> Mask:
        """Which of `stems` stand, and are advised to be cut."""
        advice = [self.reasons.get(tree_id, Reason.CROP).advice for tree_id in stems.ids.tolist()]
        return (np.array(advice, str) == "cut") & ~stems.felled

    def densities(self, stems: Stems, path: Floats, seen: Seen) -> tuple[Density, Density] | None:
        """Within reach of the last of `path` (n, 2): now, and once the advice is followed.

        The ground fades out behind the machine and at the rim of its reach, so that no tree enters or leaves the count
        with a jump. None while too little has been seen.
        """
        here, reach_m = path[-1], self._reach_m
        driven = cKDTree(path[np.linalg.norm(path - here, axis=1) < (PLOT_REACHES + 1) * reach_m])

        def weights(xy: Floats) -> Floats:
            reaches = driven.query(xy, distance_upper_bound=reach_m)[0] / reach_m
            return self._fading(xy, here, AHEAD_REACHES) * np.interp(reaches, [_RIM_REACHES, 1], [1, 0]) * seen(xy)

        if (area_m2 := weights(_lattice(here, PLOT_REACHES * reach_m)).sum()) < _LEAST_AREA_M2:
            return None
        counts = ~stems.felled & (stems.dbh_m >= self._settings.min_dbh_m)
        standing = counts * weights(stems.xy) * M2_PER_HA / area_m2
        now, planned = (
            Density(float(per_ha.sum()), float(per_ha @ stems.basal_area_m2))
            for per_ha in (standing, standing * ~self.to_cut(stems))
        )
        return now, planned

    def _clearances_m(self, stems: Stems) -> Floats:
        """From the middle of a road, within which each stem is in the way."""
        width_m = self._settings.road_width_m
        return (width_m + stems.dbh_m) / 2 if width_m else np.zeros(len(stems.ids))

    def _fading(self, xy: Floats, here: Floats, from_reaches: float = _FULL_REACHES) -> Floats:
        """The ground counts less and less behind the machine, so that no tree leaves the plot with a jump."""
        return np.interp(np.linalg.norm(xy - here, axis=1) / self._reach_m, [from_reaches, PLOT_REACHES], [1, 0])

    def _targets(self, area_m2: float) -> Floats:
        """The stems and the basal area to leave on so much ground."""
        per_ha = self._settings.target_per_ha, self._settings.target_basal_area_m2_per_ha
        return area_m2 / M2_PER_HA * np.array(per_ha)

    def _lay_roads(self, stems: Stems, here: Floats, course: Course) -> Course:
        """Set the road ahead. Returns the course with its planned roads led round the single trees that must stay."""
        length_m, clearances_m = AHEAD_REACHES * self._reach_m, self._clearances_m(stems)
        costs = np.array([_ROAD_COSTS.get(self.reasons.get(k, Reason.UNSURE), 1.0) for k in stems.ids.tolist()])
        stays = stems.kept | np.isin(stems.ids, course.avoided)
        marked = stays & ~stems.felled & (course.workable(stems.xy) if course.workable else True)
        costs = np.select([stems.felled, stays], [0.0, np.inf], costs)
        lines = tuple(detoured(line, stems.xy, clearances_m, costs, marked) for line in course.planned)
        course = replace(course, planned=lines)
        if (planned := planned_ahead(here, course, length_m, self._reach_m)) is not None:
            self.road_ahead = planned
        elif course.heading is not None:
            unseen = np.zeros((0, 2)) if course.unseen is None else course.unseen
            xy, costs = np.vstack([stems.xy, unseen]), np.append(costs, np.ones(len(unseen)))
            clearances_m = np.append(clearances_m, np.full(len(unseen), self._settings.road_width_m / 2))
            self.road_ahead = self._guessed.lay(here, course, length_m, xy, clearances_m, costs)
        else:
            self.road_ahead = np.zeros((0, 2))
        return course

    def _plot(self, stems: Stems, path: Floats, seen: Seen, in_stand: Seen | None, course: Course) -> _Plot:
        settings, reach_m, here = self._settings, self._reach_m, path[-1]
        driven = cKDTree(path[np.linalg.norm(path - here, axis=1) < (PLOT_REACHES + 1) * reach_m])
        roads, before = cKDTree(self.road_ahead), here if self._planned_at is None else self._planned_at
        around = (stems.xy[:, None] + np.column_stack([_RING.real, _RING.imag])).reshape(-1, 2)
        known = seen(stems.xy) & (seen(around).reshape(-1, len(_RING)).mean(axis=1) >= _LEAST_SEEN)

        def weights(xy: Floats) -> tuple[Floats, Floats]:
            """Now, and what they have lost since the last plan."""
            fading = self._fading(xy, here)
            ahead = (fading == 1) & (roads.query(xy, distance_upper_bound=reach_m)[0] <= reach_m)
            reached = driven.query(xy, distance_upper_bound=reach_m)[0] <= reach_m
            counts = seen(xy) & in_stand(xy) if in_stand else seen(xy)
            lost = reached * (self._fading(xy, before) - fading)
            return np.where(reached, fading, _AHEAD_WEIGHT * ahead) * counts, lost * counts

        large = stems.dbh_m >= settings.min_dbh_m
        spacing_m, cells = self._spacing_m(stems.basal_area_m2[large]), _lattice(here, PLOT_REACHES * reach_m)
        # A clearing is no part of the stand, and no reason to leave its edge dense.
        stocked = cKDTree(stems.xy[large]).query(cells)[0] <= spacing_m + settings.road_width_m / 4
        to_clear = np.vstack([self.road_ahead, *course.planned])
        to_clear = to_clear[np.linalg.norm(to_clear - here, axis=1) < (PLOT_REACHES + 1) * reach_m]
        clearances_m, from_road_m = self._clearances_m(stems), cKDTree(to_clear).query(stems.xy)[0]
        from_trail_m = driven.query(stems.xy)[0]
        off_road = np.minimum(from_road_m, from_trail_m) > clearances_m + _ROAD_PLAY_M
        off_road &= len(to_clear) > 0  # after a restart, the road is not known until the machine has driven
        (counts, passed), (area_m2, passed_m2) = large * np.array(weights(stems.xy)), np.sum(weights(cells[stocked]), 1)
        reached, on_road = from_trail_m - stems.dbh_m / 2 <= reach_m, from_road_m < clearances_m
        return _Plot(reached, known, counts, area_m2, passed, passed_m2, spacing_m, on_road, off_road)

    def _passed_by(self, stems: Stems, plot: _Plot, here: Floats) -> Mask:
        """The trees to cut that will stay: a machine that fells as advised does not go back for the few it left."""
        is_behind = plot.reached & (np.linalg.norm(stems.xy - here, axis=1) > self._reach_m)
        left = self.to_cut(stems) & is_behind
        return left & (np.count_nonzero(stems.felled & is_behind) > np.count_nonzero(left))

    def _carry_forward(self, stems: Stems, plot: _Plot, here: Floats, passed_by: Mask) -> None:
        """Note what the ground that has left the plot was left with."""
        stay = plot.passed * (passed_by | ~(stems.felled | self.to_cut(stems)))
        over = np.array([stay.sum(), stay @ stems.basal_area_m2]) - self._targets(plot.passed_m2)
        self._carried = np.clip(self._carried + over, *np.outer(_CARRIED, self._targets(plot.area_m2)))
        self._planned_at = here

    def _spacing_m(self, basal_areas_m2: Floats) -> float:
        settings, mean_m2 = self._settings, basal_areas_m2.mean() if len(basal_areas_m2) else 0.01
        return math.sqrt(M2_PER_HA / max(settings.target_per_ha, settings.target_basal_area_m2_per_ha / mean_m2))

    def _follow_fellings(self, stems: Stems, plot: _Plot) -> None:
        """Where the operator has chosen another tree, its neighbours that were to be cut are considered again."""
        ids = stems.ids.tolist()
        self.felled.difference_update(stems.ids[~stems.felled].tolist())
        for k in np.flatnonzero(stems.felled):
            if ids[k] in self.felled:
                continue
            self.felled.add(ids[k])
            if self.reasons.get(ids[k], Reason.CROP).advice == "leave" and stems.dbh_m[k] >= self._settings.min_dbh_m:
                near = np.linalg.norm(stems.xy - stems.xy[k], axis=1) < 2 * plot.spacing_m
                for tree_id in stems.ids[near & self.to_cut(stems)].tolist():
                    if self.reasons[tree_id] is not Reason.ROAD:
                        del self.reasons[tree_id]

    def _choose(self, stems: Stems, plot: _Plot, advised: Mask, passed_by: Mask) -> None:
        """Thin the plot by the trees that have no advice yet. Those of them that are `advised` get theirs."""
        ids, areas_m2, large = stems.ids.tolist(), stems.basal_area_m2, stems.dbh_m >= self._settings.min_dbh_m
        undecided = np.array([self.reasons.get(tree_id) not in _SETTLED for tree_id in ids])
        undecided &= large & ~stems.felled & ~stems.kept
        if not (deciding := undecided & advised & stems.sure).any():
            return
        standing = large & (passed_by | ~(stems.felled | self.to_cut(stems) | (plot.on_road & undecided)))
        removed_m2, all_m2 = self.removal_m2()
        allowed_m2 = max(self._settings.max_removal * all_m2 - removed_m2, 0)
        for size_weight in _SIZE_WEIGHTS:
            stand = Competition(stems.xy, stems.dbh_m, standing, plot.weights, plot.spacing_m, size_weight)
            self._thin(stand, undecided & (plot.weights > 0), plot, areas_m2)
            if areas_m2[stand.cut & deciding].sum() <= allowed_m2:
                break
        self.reasons |= dict.fromkeys(stems.ids[deciding].tolist(), Reason.CROP)
        while areas_m2[cut := stand.cut & deciding].sum() > allowed_m2:
            spared = stand.mildest(cut)
            stand.standing[spared], self.reasons[ids[spared]] = True, Reason.LIMIT
        for k in np.flatnonzero(cut).tolist():
            self.reasons[ids[k]] = Reason.SUPPRESSED if stand.suppressed(k) else Reason.CROWDED

    def _thin(self, stand: Competition, eligible: Mask, plot: _Plot, areas_m2: Floats) -> None:
        """Cut for as long as that brings the plot nearer to its targets."""
        targets = self._targets(plot.area_m2) - self._carried
        amounts = np.array([plot.weights, plot.weights * areas_m2])
        for _ in range(2):  # exchanges leave more basal area
            while (k := stand.worst(eligible)) is not None:
                if (amounts @ stand.standing - amounts[:, k] / 2 < targets).any():
                    break
                stand.standing[k] = False
            stand.exchange(eligible)


def _lattice(centre: Floats, radius_m: float) -> Floats:
    """A place (n, 2) for each square metre of a disc."""
    steps = np.arange(-math.ceil(radius_m), math.ceil(radius_m)) + 0.5
    places = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return np.round(centre) + places[np.linalg.norm(places, axis=1) <= radius_m]
