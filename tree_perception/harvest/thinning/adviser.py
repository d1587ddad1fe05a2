"""Thinning advice as a step of the back end: it reads the map, plans, and keeps its advice with the saved map."""

import cmath
import math
from collections import Counter
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.events import EventLog
from tree_perception.core.pace import Pace
from tree_perception.core.records import Grids, Tree
from tree_perception.harvest.machine import STEP_M, Chassis, Machine
from tree_perception.harvest.thinning import roads
from tree_perception.harvest.thinning.audit import AdviceHistory
from tree_perception.harvest.thinning.planner import AHEAD_REACHES, PLOT_REACHES, Planner
from tree_perception.harvest.thinning.records import Guidance, Reason, Stems
from tree_perception.harvest.thinning.saved import PROPERTY, SavedAdvice, joined_advice, terms_of
from tree_perception.harvest.thinning.spared import Spared
from tree_perception.harvest.thinning.targets import Targets, leaves_space_empty, may_be_tree, thickest_dbh_m
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.mapping.mosaic import seen_area
from tree_perception.mapping.prior.unseen import Overlay
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.tree import MappedTree
from tree_perception.settings import Settings

_PLAN_M, _PLAN_S = 1.0, 2.0  # between two plans
_REPLANNED_M = 6.0  # around a tree that the operator has decided on
_NEW_SHARE = 0.25  # while so many of the trees within reach are new, more are about to be found
_SHORT_SHARE = 0.05  # of the trees left, that the removal limit must spare before that is worth a warning


class Adviser:
    """For the current piece of a map."""

    def __init__(self, settings: Settings, stand: StandMap, chassis: Chassis, events: EventLog) -> None:
        self._settings, self._stand, thinning = settings, stand, settings.thinning
        self._planner, self._chassis = Planner(thinning, settings.machine.reach_m), chassis
        self._earlier_roads: Floats = np.zeros((0, 2))  # of the pieces that have joined
        self._joined: set[int] = set()  # their numbers
        self._history = AdviceHistory(events)
        self._spared, self._targets = Spared(settings, stand), Targets(settings, stand)
        self._pace, self._first_new_id, self._waiting = Pace(_PLAN_M, 180.0, _PLAN_S), stand.trees.next_id, ""
        self._terms = terms_of(settings)
        self._planned: tuple[Stems, Grids] | None = None
        self._avoided: set[int] = set()  # the ids of trees on the road that one which must stay has shielded
        self._overlay: Overlay | None = None  # of a prior, when the road was laid
        self._is_settled = False  # the trees around have been found
        self._advised: dict[int, tuple[Tree, Tree]] = {}  # a row, and the same with its advice
        self._stamp_s = 0.0  # of the guidance
        self.guidance = Guidance()

    def add(self, keyframe: Keyframe, felling: bool, in_map: bool) -> None:
        """Take a keyframe that the map has taken. `felling` says that it has shown one, and `in_map` that the piece's
        frame is the map's."""
        if keyframe.view and keyframe.aligned:
            self._targets.add_view(keyframe.view)
        path = self._roads()
        if self._pace.due(keyframe.pose.motion, keyframe.time_s) or felling:
            self._plan(path, in_map, patient=True)
        self._guide(path, keyframe.pose.stamp_s)

    def finish(self, in_map: bool) -> None:
        """Advise on all that is known now."""
        if len(self._chassis.trail()):
            self.plan_now(in_map, self._stamp_s)

    def follow_joins(self) -> None:
        """Take the advice and the roads of the pieces that have joined. Their advice is the older, and stands."""
        trees, planner = self._stand.trees, self._planner
        joins = self._stand.joins
        inherited = joined_advice([join for k, join in joins.items() if k not in self._joined], self._terms).reasons
        planner.reasons |= inherited
        self._history.inherit(inherited)
        self._earlier_roads, self._joined = joined_advice(joins.values(), self._terms).path, set(joins)
        self._follow_ids()
        planner.felled = {tree.id for tree in trees.by_id.values() if tree.fate.felled}
        for tree_id in planner.reasons:
            if (radius_m := trees.by_id[tree_id].stem.radius_m) >= self._settings.thinning.min_dbh_m / 2:
                planner.basal_areas_m2[tree_id] = math.pi * radius_m**2
        self._planned, self._pace, self._first_new_id = None, Pace(_PLAN_M, 180.0, _PLAN_S), trees.next_id
        planner.lose_place()
        self._save(self._roads())

    def forbids(self, tree: MappedTree) -> str:
        """Why the operator cannot choose a tree. Empty if nothing is against it."""
        reason = self._spared.among([tree]).get(tree.id)
        return self._waiting or ("" if reason in (None, Reason.SKIPPED) else f"it is {reason.value}")

    def follow_decision(self, tree: MappedTree, before: str) -> None:
        """The operator has decided on a tree. Where that changes what will stand, its neighbours are planned anew."""
        if tree.fate.decision == before or (
            {tree.fate.decision, before} == {"", "cut"} and self.advice(tree.id) == "cut"
        ):
            return
        around = [other for other in self._stand.trees.near(tree.stem.centre, _REPLANNED_M) if other is not tree]
        self._reopen(around if tree.fate.decision == "cut" or self.advice(tree.id) == "cut" or before else [])
        self._name_spared([tree.id])
        if self._planner.reasons.get(tree.id) is Reason.SKIPPED and tree.fate.decision == "cut":
            self._planner.forget(tree.id)

    def change_target(self, settings: Settings) -> None:
        """All that stands is planned anew."""
        self._settings, self._terms = settings, terms_of(settings)
        self._reopen(list(self._stand.trees.by_id.values()))

    def plan_now(self, in_map: bool, stamp_s: float) -> None:
        """After a command, or at the end."""
        self._plan(path := self._roads(), in_map, patient=False)
        self._guide(path, stamp_s)

    def _reopen(self, trees: list[MappedTree]) -> None:
        ids = [tree.id for tree in trees if not tree.fate.felled and tree.fate.decision != "cut"]
        self._planner.reopen(ids, self._settings.thinning)

    def settle_felled(self, tree: MappedTree) -> Reason | None:
        """Give a tree that has just gone the advice that it had before the crane's approach, and return that."""
        self._targets.forget(tree)
        if (reason := self._history.before_approach(tree)) is None:
            self._planner.forget(tree.id)
        else:
            self._planner.reasons[tree.id] = reason
        return reason

    def advised(self, trees: list[Tree]) -> list[Tree]:
        """The rows with their advice."""
        return [self._with_advice(tree) for tree in trees]

    def advice(self, tree_id: int) -> Literal["cut", "leave"] | None:
        """On one tree, if it has any."""
        reason = self._planner.reasons.get(tree_id)
        return reason.advice if reason else None

    def summary(self) -> dict[str, Any]:
        """Of all the advice given."""
        (removed_m2, all_m2), reasons = self._planner.removal_m2(), self._planner.reasons
        counts = Counter(reason.advice for reason in reasons.values())
        return {
            "cut": counts["cut"],
            "leave": counts["leave"],
            "basal_area_removal": removed_m2 / all_m2 if all_m2 else None,
        } | ({"site_refused": self._spared.refusal} if self._spared.refusal else {})

    def warning(self, among: list[int] | None = None) -> str:
        """Why the advice on these trees, or on all, falls short. Empty if it does not."""
        reasons = self._planner.reasons
        counts = Counter(reasons.values() if among is None else map(reasons.get, among))
        if (spared := counts[Reason.LIMIT]) > _SHORT_SHARE * (spared + counts[Reason.CROP]):
            return (
                f"Thinning advice stops short of the target: {spared} more trees would go, but thinning.max_removal "
                f"allows {self._settings.thinning.max_removal:.0%} of the basal area."
            )
        return self._waiting

    def _roads(self) -> Floats:
        """All that the chassis has driven (n, 2), up to where it is now."""
        return np.vstack([self._earlier_roads, self._chassis.trail()])

    def _plan(self, path: Floats, in_map: bool, patient: bool) -> None:
        here, reach_m, trees = path[-1], self._settings.machine.reach_m, self._stand.trees
        self._follow_ids()
        self._spared.follow(path, in_map)
        self._waiting = self._spared.waiting
        self._withdraw_cuts()
        half_m = PLOT_REACHES * reach_m
        limits = np.array([here - half_m, here + half_m])
        if self._waiting or (grids := self._stand.grids(limits)) is None:
            self._save(path)
            return
        for tree in trees.near(here, AHEAD_REACHES * reach_m):
            tree.fate.was_sure = tree.sure
        stems = self._stems(here)
        near = stems.ids[np.linalg.norm(stems.xy - here, axis=1) <= reach_m]
        unsettled = np.count_nonzero(near >= self._first_new_id) > max(_NEW_SHARE * len(near), 3)
        self._is_settled |= not unsettled and bool((stems.ids < self._first_new_id).any())
        self._first_new_id, self._planned = trees.next_id, (stems, grids)
        if not (patient and unsettled):
            chosen = np.array([trees.by_id[k].fate.decision == "cut" for k in stems.ids.tolist()], bool) & ~stems.kept
            to_plan = replace(stems, felled=stems.felled | chosen)
            self._overlay = overlay = self._stand.flight_overlay()
            course = replace(self._course(stems), unseen=overlay.places(limits, grids) if overlay else None)
            in_stand = self._spared.site.in_stand if self._spared.site else None
            self._planner.plan(to_plan, path, lambda xy: seen_area(grids, xy)[1], in_stand, course)
            self._name_spared([k for k in stems.ids[stems.kept].tolist() if k in self._planner.reasons])
        self._save(path)

    def _course(self, stems: Stems) -> roads.Course:
        """The tree that is about to halt the machine goes, sure or not, with those in the head's way to it.

        If one of those must stay, the road goes round that tree, as it does round any that is too thick for the head.
        """
        machine, site, blocker = self._chassis.machine(), self._spared.site, self.guidance.blocker
        heading = cmath.exp(1j * machine.heading_rad) if machine and machine.knows_heading else None
        blocking = () if blocker is None else (blocker, *self._targets.to_get_at(blocker))
        if not np.isin(blocking[1:], stems.ids[~stems.kept]).all():
            self._avoided.update(blocking[:1])
            blocking = ()
        too_thick = stems.ids[stems.dbh_m > thickest_dbh_m(self._settings)].tolist()
        course = roads.Course(heading, blocking=blocking, avoided=(*self._avoided, *too_thick))
        return replace(course, planned=tuple(site.lines("road")), workable=site.workable) if site else course

    def _withdraw_cuts(self) -> None:
        """The map's place on the Earth changes, also under trees that the machine has long passed."""
        reasons = self._planner.reasons
        trees = self._stand.trees.by_id
        cut = [k for k, reason in reasons.items() if reason.advice == "cut" and not trees[k].fate.felled]
        if not self._spared.lacks_site:
            self._name_spared(cut + [tree.id for tree in trees.values() if tree.fate.decision == "cut"])
            return
        for tree_id in cut:
            self._planner.forget(tree_id)

    def _name_spared(self, ids: list[int]) -> None:
        trees = [self._stand.trees.by_id[tree_id] for tree_id in ids]
        self._planner.reasons |= self._spared.among([tree for tree in trees if not tree.fate.felled])

    def _stems(self, here: Floats) -> Stems:
        mapped = self._stand.trees.near(here, PLOT_REACHES * self._settings.machine.reach_m)
        mapped = [tree for tree in mapped if tree.listed]
        seen, ids = [tree.stem for tree in mapped], [tree.id for tree in mapped]
        xy = np.reshape([stem.centre[:2] for stem in seen], (-1, 2))
        kept = np.isin(ids, list(self._spared.among(mapped)))
        felled, sure = np.array([(tree.fate.felled, tree.sure) for tree in mapped], bool).reshape(-1, 2).T
        dbh_m = np.maximum(2 * np.array([stem.radius_m for stem in seen]) - self._settings.map.dbh_bias_m, 0.01)
        return Stems(np.array(ids, int), xy, dbh_m, felled, sure, kept)

    def _guide(self, path: Floats, stamp_s: float) -> None:
        machine = self._chassis.machine()
        assert machine
        thinning, planner = self._settings.thinning, self._planner
        last_road_m = roads.last_road_m(path, thinning.road_width_m, 2 * thinning.road_spacing_m)
        guidance = Guidance(last_road_m=last_road_m, warning=self._waiting, site_lines=self._spared.lines)
        guidance = guidance.with_targets((), self._waiting or "nothing has been planned yet")
        if self._planned and not self._waiting:
            stems, grids = self._planned
            guidance = self._targets.named_in(guidance, planner.reasons, machine, stamp_s)
            guidance = replace(guidance, warning=self.warning(stems.ids.tolist()))
            guidance = self._with_road(guidance, machine, stems, grids)
            if self._is_settled:
                standing, planned = planner.densities(stems, path, lambda xy: seen_area(grids, xy)[1]) or (None, None)
                guidance = replace(guidance, standing=standing, planned=planned)
        self.guidance, self._stamp_s = guidance, stamp_s

    def _with_road(self, guidance: Guidance, machine: Machine, stems: Stems, grids: Grids) -> Guidance:
        """The road ends at a no-go area or the first tree that must stay, and is clear up to the first that stands."""
        road, limits = self._planner.road_ahead, self._settings.machine
        trees = self._stand.trees.near(machine.position, PLOT_REACHES * limits.reach_m / 2)
        trees = [tree for tree in trees if tree.standing and may_be_tree(tree.stem, self._settings)]
        from_road_m = cKDTree(road).query(np.reshape([tree.stem.centre[:2] for tree in trees], (-1, 2)))[0]
        trees = [trees[row] for row in np.flatnonzero(from_road_m < 2 * limits.footprint_m)]
        if space := guidance.crane_space:
            trees = [tree for tree in trees if not leaves_space_empty(tree, space)]
        spared_ids = set(stems.ids[stems.kept].tolist())
        spared = [tree for tree in trees if tree.id in spared_ids]
        road = road[: roads.first_in_the_way(road, [tree.stem for tree in spared], limits)[0]]
        if (site := self._spared.site) and (no_go := site.no_go(road)).any():
            road = road[: no_go.argmax()]
        flown_m = self._overlay.ground_m(road) if self._overlay else None
        if (on_ground := roads.on_ground(road, grids, flown_m)) is None:
            return guidance
        count, row = roads.first_in_the_way(
            roads.as_driven(road, machine.position), [tree.stem for tree in trees], limits
        )
        in_the_way = None if row is None else trees[row].id
        return replace(guidance, road_ahead=on_ground, road_clear_m=count * STEP_M, tree_on_road=in_the_way)

    def _with_advice(self, tree: Tree) -> Tree:
        if (reason := self._planner.reasons.get(tree.id)) is None:
            return tree
        plain, row = self._advised.get(tree.id, (None, tree))
        if plain is not tree or row.advice_reason != reason.value:
            row = reason.given_to(tree)
            self._advised[tree.id] = tree, row
        return row

    def _follow_ids(self) -> None:
        """A tree that has proved to be another passes its advice on, and what proved to be no tree has none."""
        planner, trees = self._planner, self._stand.trees.by_id
        if gone := planner.reasons.keys() - trees.keys():
            for tree in trees.values():
                for tree_id in gone.intersection(tree.fate.former_ids):
                    planner.reasons.setdefault(tree.id, planner.reasons[tree_id])
        for tree_id in gone:
            planner.forget(tree_id)

    def _save(self, path: Floats) -> None:
        self._history.note(self._planner.reasons)
        advice = SavedAdvice(self._planner.reasons, path, self.summary(), self.warning())
        self._stand.properties[PROPERTY] = advice.as_json(self._terms)
