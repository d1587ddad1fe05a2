"""The harvester's work on the current piece of the map: fellings, tops, grids and advice."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.events import EventLog
from tree_perception.core.geometry.poses import apply, inverse
from tree_perception.core.records import Cloud, Grids, Mesh, Tree
from tree_perception.ground.planarized import Planarized
from tree_perception.harvest.felling import Fellings
from tree_perception.harvest.machine import Chassis
from tree_perception.harvest.production.bias import without_bias
from tree_perception.harvest.reach import MARGIN_M, NearbyTree
from tree_perception.harvest.slewing import SlewingAxis
from tree_perception.harvest.thinning.audit import note_fate
from tree_perception.harvest.thinning.records import Guidance, Reason
from tree_perception.harvest.thinning.saved import pass_advice_on
from tree_perception.mapping.keyframe import Keyframe, ScanPose
from tree_perception.mapping.path import RecentReturns
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.tops import Tops
from tree_perception.mapping.tree import MappedTree
from tree_perception.onboard.log import StageTimes
from tree_perception.settings import Settings

if TYPE_CHECKING:
    from tree_perception.harvest.thinning.adviser import Adviser

_FELLING_SIGMA_M = 0.05  # of a position, beyond which rays say nothing of a stem


class Work:
    """All is in the frame of its `stand`. The shift began at `since_s`."""

    def __init__(
        self, settings: Settings, stand: StandMap, since_s: float, axis: SlewingAxis, events: EventLog
    ) -> None:
        self._settings, self.stand, self.events = settings, stand, events
        self._fellings, self._tops, self._recent = Fellings(stand.trees, since_s), Tops(), RecentReturns()
        self._view: Planarized | None = None
        self.chassis = Chassis(settings.machine, stand.graph, axis)
        self.adviser: Adviser | None = None
        if settings.thinning.wanted:
            self._begin_advice()

    @property
    def guidance(self) -> Guidance | None:
        """None without a thinning."""
        return self.adviser.guidance if self.adviser else None

    def add_pose(self, pose: ScanPose, clock_set_s: float) -> None:
        """Extend the path. The lidar's clock was last set back at `clock_set_s`."""
        self.stand.path.add(pose)
        self.chassis.add(pose)
        self._fellings.clock_set_s = clock_set_s

    def add(self, keyframe: Keyframe, times: StageTimes, in_map: bool, keep_returns: bool) -> None:
        """Take a keyframe whose stems the map has. Areas to keep are known only `in_map`."""
        stand, felling = self.stand, False
        if view := keyframe.view:
            with times.timing("felling"):
                felling = self._find_fellings(keyframe, view)
            with times.timing("tree map"):
                if keyframe.aligned and view.look.is_new:
                    self._tops.judge(stand.trees, view.sweep, keyframe.pose.motion.rotation)
            with times.timing("grids"):
                stand.add_view(view, keyframe.own_places)
                self._view = view
            if keep_returns:
                self._recent.add(view.sweep, keyframe.pose.motion.rotation, stand.graph.latest)
        if self.adviser:
            with times.timing("advice"):
                self.adviser.add(keyframe, felling, in_map)

    def follow_joins(self) -> None:
        """Other pieces have joined this one, or come apart from it."""
        if self.adviser:
            self.adviser.follow_joins()
        else:
            pass_advice_on(self.stand)

    def change_target(self, settings: Settings, in_map: bool) -> None:
        """Go on with settings that differ only in what is to be left."""
        self._settings = settings
        if self.adviser:
            self.adviser.change_target(settings)
        else:
            self._begin_advice()
            self.follow_joins()
        assert self.adviser
        self.adviser.plan_now(in_map, self.events.stamp_s)

    def fell(self, tree: MappedTree, in_map: bool) -> None:
        """The head has just cut a stem, which proves it a tree."""
        now_s = self.events.stamp_s
        self.stand.trees.mark_gone(tree, now_s, now_s)
        self.stand.trees.set_fate(
            tree, vanished=False, felled=True, gone_s=now_s, felled_at_s=now_s, felled_within_s=0.0
        )
        self.stand.terrain.forget(apply(inverse(self.stand.map_from_odom), tree.stem.centre[None]), tree.stem.radius_m)
        self._note_fate(tree)
        if self.adviser:
            self.adviser.plan_now(in_map, self.events.stamp_s)

    def settle(self, in_map: bool) -> None:
        """Do what has been put off, as if the piece ended here."""
        self.stand.settle()
        if self.adviser:
            self.adviser.finish(in_map)

    def trees(self) -> list[Tree]:
        """In order of id."""
        return self.adviser.advised(self._rows()) if self.adviser else self._rows()

    def trees_near(self, position: Floats) -> tuple[NearbyTree, ...]:
        """Those that stand within the crane's reach of a place in odom, or nearly."""
        trees, bias_m, place = [], self._settings.map.dbh_bias_m, apply(self.stand.map_from_odom, position)
        for tree in self.stand.trees.near(place, self._settings.machine.reach_m + MARGIN_M):
            if tree.listed and tree.standing:
                dbh_m = None if tree.stem.dbh_sigma_m is None else 2 * tree.stem.radius_m - bias_m
                advice = self.adviser.advice(tree.id) if self.adviser else None
                trees.append(NearbyTree(tree.id, tree.stem.centre, dbh_m, advice))
        return tuple(trees)

    def grids(self) -> Grids | None:
        """Within `map.window_m` around the machine."""
        middle, half_m = self.stand.way()[-1, :2], self._settings.map.window_m / 2
        return self.stand.grids(np.array([middle - half_m, middle + half_m]))

    def ground_mesh(self) -> Mesh | None:
        """The latest TIN."""
        if self._view is None:
            return None
        mesh = self._view.tin.mesh()
        return replace(mesh, vertices=apply(self.stand.map_from_odom, mesh.vertices + self._view.tin_origin))

    def accumulated_cloud(self) -> Cloud:
        """The returns of the latest keyframes."""
        return self._recent.in_map(self.stand.graph)

    def _begin_advice(self) -> None:
        from tree_perception.harvest.thinning.adviser import Adviser  # SciPy takes long to import

        self.adviser = Adviser(self._settings, self.stand, self.chassis, self.events)

    def _note_fate(self, tree: MappedTree) -> None:
        reason = self.adviser.settle_felled(tree) if self.adviser and tree.fate.felled else None
        note_fate(self.events, tree, reason)
        if tree.fate.felled and (tree.fate.decision == "keep" or reason is Reason.KEPT):
            self.events.add("kept_tree_felled", tree.id, "A tree that was to be kept has been felled")

    def _rows(self) -> list[Tree]:
        rows, bias_m = self.stand.earth.located(self.stand.trees.rows()), self._settings.map.dbh_bias_m
        return [without_bias(tree, bias_m) for tree in rows] if bias_m else rows

    def _find_fellings(self, keyframe: Keyframe, view: Planarized) -> bool:
        """True if a tree has gone."""
        stand, pose = self.stand, keyframe.pose
        if not keyframe.aligned or pose.motion.sigma_m > _FELLING_SIGMA_M:
            return False
        gone = self._fellings.judge(
            view.sweep, view.look, stand.map_from_odom, pose.stamp_s, stand.placement.tied, keyframe.weak
        )
        for stem in gone:
            stand.terrain.forget(stem.centre[None], stem.radius_m)
        for tree in self._fellings.take_changed():
            self._note_fate(tree)
        return bool(gone)
