"""The targets: the trees to cut that the crane can take from where it stands, best first."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply, inverse
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.ground.planarized import Planarized
from tree_perception.harvest.crane_space import CraneSpace, SpaceEvidence
from tree_perception.harvest.felling import in_view
from tree_perception.harvest.machine import Machine
from tree_perception.harvest.thinning.records import Guidance, LastSeen, Reason, Target
from tree_perception.harvest.thinning.ways import Ways, grip_pose
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.tree import MappedTree, doubt
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting, moved

_SLENDERNESS, _TALLEST_M = 100.0, 25.0  # height over DBH, for a tree whose top has not been seen
_TAPER = 0.08  # by which a stem is thicker for each metre below breast height, as a share of its DBH
_KEPT_VALUE = 10.0  # of a tree to keep that a falling one strikes, against one that merely stays
_UNMEASURED_SIGMA_M = 0.01  # of the diameter of a thin stem without a DBH
_THIN_RADIUS_M = 0.05  # the voxels around a thinner stem may look empty
_STOOD_M = 0.5  # within which the crane's foot has not moved
_ENTRY_M = 0.2  # so far within the reach must a new target be, so that the machine's sway does not end it at once
_PROTECTED = (Reason.KEPT, Reason.OUTSIDE, Reason.NO_GO)


class _OpenWay(NamedTuple):
    """As it was last seen to be empty."""

    foot: Floats  # of the crane, then
    lift_m: float


class Targets:
    """For the current piece of a map. A target keeps its place in the list for as long as it is one."""

    def __init__(self, settings: Settings, stand: StandMap) -> None:
        self._settings, self._stand, self._evidence = settings, stand, SpaceEvidence(settings.machine.reach_m)
        self._given: dict[int, Target] = {}  # by id, best first
        self._open: dict[int, _OpenWay] = {}  # by id
        self._latest: tuple[list[int], Ways] | None = None  # the ids of the stems around, and the ways among them

    def add_view(self, view: Planarized) -> None:
        """Take a keyframe's rays."""
        self._evidence.add(view)

    def forget(self, tree: MappedTree) -> None:
        """Clear the space of a tree that has just been felled."""
        self._evidence.forget(apply(inverse(self._stand.map_from_odom), tree.stem.centre), tree.stem.radius_m)

    def named_in(self, guidance: Guidance, reasons: Mapping[int, Reason], machine: Machine, stamp_s: float) -> Guidance:
        """The `guidance` with the targets among the trees that have these `reasons`, and with the crane's space."""
        foot, reach_m = machine.crane_foot, self._settings.machine.reach_m
        trees = [tree for tree in self._stand.trees.near(foot, reach_m + _TALLEST_M) if tree.standing]
        space = self._space(foot, trees)
        # One that is in view stands, although the felling of its twin may just have cleared the space around both.
        unseen = [tree for tree in self._stand.trees.near(foot, reach_m) if not in_view(tree, stamp_s)]
        gone = {tree for tree in unseen if tree.standing and leaves_space_empty(tree, space)}
        trees = [tree for tree in trees if tree not in gone]
        to_cut = [_is_to_cut(tree, reasons.get(tree.id)) for tree in trees]
        is_tree = np.array([may_be_tree(tree.stem, self._settings) for tree in trees], bool)
        ways = Ways(foot, [tree.stem for tree in trees], is_tree, space, self._settings)
        self._latest = [tree.id for tree in trees], ways
        values = is_tree * np.array([_value(reasons.get(tree.id)) for tree in trees])

        def rank(row: int) -> tuple[bool, bool, bool, int, float]:
            tree = trees[row]
            places = [k for k, given in enumerate(self._given) if given in (tree.id, *tree.fate.former_ids)]
            place, range_m = min(places, default=len(self._given)), math.dist(tree.stem.centre[:2], foot[:2])
            is_first = bool(places) and place == 0
            return tree.fate.decision != "cut", not is_first, reasons.get(tree.id) is not Reason.ROAD, place, range_m

        targets: list[Target] = []
        hindrances: Counter[str] = Counter()
        why_none = ""
        rows = [row for row in np.flatnonzero(to_cut).tolist() if self._reaches(trees[row], machine)]
        for row in sorted(rows, key=rank):
            tree, on_road = trees[row], reasons.get(trees[row].id) is Reason.ROAD
            if not (hindrance := self._hindrance(tree, row, ways, machine, stamp_s, on_road)):
                targets.append(self._target(tree, row, ways, values, foot))
            elif tree.fate.decision == "cut" and not targets:
                why_none = f"tree {tree.id} is chosen, but it is {hindrance}: move the machine, or release it"
                break
            else:
                hindrances[hindrance] += 1
        self._given = {target.id: target for target in targets}
        self._open = {k: way for k, way in self._open.items() if k in self._given}
        counted = ", ".join(f"{count} {hindrance}" for hindrance, count in hindrances.items())
        why_none = why_none or (f"to cut within reach are {counted}" if counted else "none to cut is within reach")
        return replace(guidance, crane_space=space).with_targets(targets, why_none)

    def to_get_at(self, tree_id: int) -> list[int]:
        """The ids of the trees that must go before the head can get at this one, from where the crane stood last."""
        if self._latest is None or tree_id not in self._latest[0]:
            return []
        ids, ways = self._latest
        rows = [ids.index(tree_id)]
        for row in rows:
            rows += [before for before in ways.trees_before(row) if before not in rows]
        return [ids[row] for row in rows[1:]]

    def _reaches(self, tree: MappedTree, machine: Machine) -> bool:
        limits, offset = self._settings.machine, complex(*(tree.stem.centre[:2] - machine.crane_foot[:2]))
        entry_m = 0.0 if tree.id in self._given else _ENTRY_M
        return limits.min_reach_m + entry_m < abs(offset) <= limits.reach_m - entry_m

    def _hindrance(
        self, tree: MappedTree, row: int, ways: Ways, machine: Machine, stamp_s: float, on_road: bool
    ) -> str:
        """Why a tree within reach cannot be taken now. Empty if it can."""
        limits, foot = self._settings.machine, machine.crane_foot[:2]
        bearing_rad = np.angle(complex(*(tree.stem.centre[:2] - foot)) * np.exp(-1j * machine.heading_rad))
        if limits.slew_limit_deg < 180 and not machine.knows_heading:
            return "not known to be within the slewing limits before the machine has driven"
        if abs(math.degrees(bearing_rad)) > limits.slew_limit_deg:
            return "beyond the slewing limits"
        if self._dbh_m(tree) > thickest_dbh_m(self._settings):
            return "too thick for the head"
        if ways.trees_before(row):
            return "behind another tree"
        way = self._open.get(tree.id)
        if tree.fate.decision == "cut" and way is not None and math.dist(way.foot, foot) < _STOOD_M:
            return ""  # the head is on its way: it hides the tree, and is itself in the way
        if not (in_view(tree, stamp_s) or tree.fate.decision == "cut"):
            return "out of view"
        if (lift_m := ways.lift_m(row, way is not None, on_road)) is None:
            return "without a way that was seen to be empty"
        self._open[tree.id] = _OpenWay(foot, lift_m)
        return ""

    def _target(self, tree: MappedTree, row: int, ways: Ways, values: Floats, foot: Floats) -> Target:
        stem, given = tree.stem, self._given.get(tree.id)
        length_m = tree.fate.height_m or min(_SLENDERNESS * self._dbh_m(tree), _TALLEST_M)
        fall_rad = ways.fall_rad(row, length_m, values, math.radians(given.fall_azimuth_deg) if given else None)
        east, north = stem.centre[:2] - foot[:2]
        live = [visit.sighting for visit in tree.visits if visit.live]
        in_odom = min(live, key=doubt) if live else moved(stem, inverse(self._stand.map_from_odom))
        return Target(
            tree.id,
            grip_pose(stem, foot[:2], self._settings.thinning.grip_height_m),
            None if stem.dbh_sigma_m is None else self._dbh_m(tree),
            stem.sigma_m,
            math.degrees(math.atan2(north, east)) % 360,
            self._open[tree.id].lift_m,
            math.degrees(fall_rad) % 360,
            tree.fate.decision == "cut",
            LastSeen(in_odom, tree.fate.rays, tree.fate.stood_s or 0.0, tree.fate.at_butt),
        )

    def _space(self, foot: Floats, trees: list[MappedTree]) -> CraneSpace:
        map_from_odom, rows = self._stand.map_from_odom, []
        for tree in trees:
            stem = tree.stem
            if math.dist(stem.centre[:2], foot[:2]) < self._settings.machine.reach_m + 1:
                rows.append([tree.id, stem.radius_m, *(stem.centre[:2] - BREAST_HEIGHT_M * stem.lean), *stem.lean])
        return self._evidence.around(apply(inverse(map_from_odom), foot), map_from_odom, np.reshape(rows, (-1, 6)))

    def _dbh_m(self, tree: MappedTree) -> float:
        return 2 * tree.stem.radius_m - self._settings.map.dbh_bias_m


def may_be_tree(stem: Sighting, settings: Settings) -> bool:
    """False for what is surely undergrowth, which the head pushes aside and the chassis drives down."""
    sigma_m = _UNMEASURED_SIGMA_M if stem.dbh_sigma_m is None else stem.dbh_sigma_m
    return 2 * stem.radius_m - settings.map.dbh_bias_m + 2 * sigma_m >= settings.thinning.min_dbh_m


def leaves_space_empty(tree: MappedTree, space: CraneSpace) -> bool:
    """Whether rays have shown that a mapped stem is in nobody's way. The map may need more viewpoints to drop it."""
    may_be_missed = tree.sure and tree.stem.radius_m < _THIN_RADIUS_M
    return not may_be_missed and space.shows_no_stem(tree.stem.centre[:2])


def thickest_dbh_m(settings: Settings) -> float:
    """Of a tree that the head can grip."""
    below_m = max(BREAST_HEIGHT_M - settings.thinning.grip_height_m, 0.0)
    return settings.machine.head_diameter_m / (1 + _TAPER * below_m)


def _is_to_cut(tree: MappedTree, reason: Reason | None) -> bool:
    """A chosen tree keeps its advice, so that the audit shows whose choice it was."""
    if tree.fate.decision == "cut":
        return reason not in _PROTECTED
    return reason is not None and reason.advice == "cut"


def _value(reason: Reason | None) -> float:
    """Of a tree that a falling one may strike."""
    if reason is None:
        return 1.0
    if reason in _PROTECTED:
        return _KEPT_VALUE
    return 0.0 if reason.advice == "cut" else 1.0
