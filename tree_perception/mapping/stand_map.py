"""The map of a stand: its trees and its terrain, laid out by the pose graph."""

import math

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Grids
from tree_perception.harvest.felling import judge_trees
from tree_perception.mapping.mosaic import Patch, mosaic, trimmed
from tree_perception.mapping.occupancy import judge_terrain
from tree_perception.mapping.patches import Laid, Patches
from tree_perception.mapping.placement import Placement
from tree_perception.mapping.pose_graph import FIRM_LINK, NODE_SPACING_M, SAVED, WEAK_LINK, PoseGraph
from tree_perception.mapping.store import Contents
from tree_perception.mapping.terrain import Terrain
from tree_perception.mapping.trees import TreeMap, Visit
from tree_perception.odometry.records import Keyframe, Odometry
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting
from tree_perception.stems.sweeps.tracks import FORGET_M

_PATCH_NODES = 2  # the terrain's window reaches further than the machine drives in as many nodes
_LEVEL_GROWTH = 1.3
_RECOGNISABLE = 5  # trees, without which a map cannot be found again


class StandMap:
    """A stretch of odometry whose place in the map is not known yet is held back, and added once it is."""

    def __init__(self, settings: Settings, saved: Contents | None = None) -> None:
        self._settings, self.graph = settings, PoseGraph()
        self.trees, self._patches = TreeMap(self.graph), Patches(self.graph, saved.patches if saved else {})
        for tree_id, entry in saved.trees.items() if saved else ():
            if entry:
                self.trees.plant(tree_id, Visit(entry[0], SAVED, False), entry[1])
        self.trees.next_id = max(self.trees.next_id, saved.next_id if saved else 1)
        self.trees.changed.clear()
        self._anchored = bool(self.trees.by_id or self._patches.by_id)  # to a saved map, and to nothing else as yet
        self.placement = Placement(self.graph, self.trees, self._anchored)
        self.terrain = Terrain(settings.machine.max_step_m)
        self.placed: set[int] = {SAVED}  # the nodes that have a place in the map
        self._first_node, self._held_s, self._weak = SAVED, 0.0, False
        self._held: dict[int, tuple[Sighting, int]] = {}
        self._held_patches: list[Laid] = []
        self._current: Laid | None = None  # the terrain's window, judged
        self._stale = False

    @property
    def located(self) -> bool:
        """Whether the machine's place in the map is known."""
        return self.graph.latest in self.placed

    @property
    def empty(self) -> bool:
        """Whether there is nothing to save."""
        return self.graph.latest == SAVED and not self._anchored

    def begin_stretch(self, position: Floats) -> None:
        """Odometry starts, or starts anew after a loss."""
        self._lay_patch()
        self.terrain = Terrain(self._settings.machine.max_step_m)
        self.trees.leave(None)
        self.placement.interrupt()
        self.graph.add_node(position, None)
        self._first_node, self._held, self._held_patches, self._held_s = self.graph.latest, {}, [], 0.0
        if self._first_node == SAVED + 1 and not self._anchored:
            self._admit(position)

    def add_keyframe(self, keyframe: Keyframe, heights: Floats, odometry: Odometry, weak: bool) -> None:
        """Update terrain and felling. `heights` are NaN for the machine's own returns; `weak` is of the tracking."""
        graph, position = self.graph, keyframe.motion.position
        self.terrain.add(keyframe, heights)
        self._stale, self._weak = True, self._weak or weak
        if self.located and not weak:
            for gone in judge_trees(self.trees, keyframe.sweep, graph.map_from_odom[-1], self.placement.tied):
                self.terrain.forget(gone.centre[None], gone.radius_m)
        if math.dist(position, graph.places[-1]) >= NODE_SPACING_M:
            self._add_node(position, odometry)

    def add_sightings(self, odometry: Odometry) -> None:
        """Take the stems that odometry has measured since the last time."""
        self.trees.followed = odometry.followed()
        for sighting in odometry.sightings():
            if self.located:
                self.trees.add(sighting, self.graph.latest)
            else:
                self._held[sighting.key] = (sighting, self.graph.latest)
        self.placement.level(_LEVEL_GROWTH)

    def seek_place(self, odometry: Odometry, waited_s: float) -> None:
        """While not `located`: try to recognise the stems around, `waited_s` after the last try."""
        self._held_s += waited_s
        patience_s = self._settings.tracking.resume_after_s if len(self.trees.by_id) >= _RECOGNISABLE else 0
        if not self.placement.relocalise(odometry.landmarks(), self._first_node):
            if self._anchored or self._held_s < patience_s:
                return
            self.placement.guess(self._first_node)
        self._admit(odometry.motion.position)

    def settle(self) -> None:
        """Apply the corrections that were too small to hurry for."""
        self.placement.solve()
        self.placement.level(1.0)

    def grids(self, limits: Floats | None = None) -> Grids | None:
        """Occupancy, elevation and slope in the map frame, within `limits` (2, 2) or of the whole map."""
        centre, radius_m = (np.zeros(2), np.inf) if limits is None else (limits.mean(axis=0), math.dist(*limits) / 2)
        return mosaic(list(self._all_patches().values()), self.trees.standing(centre, radius_m), limits)

    def take_contents(self, whole: bool) -> Contents:
        """What the map's file lacks, or everything."""
        trees, patches, now = self.trees, self._patches, self._all_patches()
        contents = Contents(trees.next_id, dict.fromkeys(trees.removed), removed_patches=patches.removed, whole=whole)
        for tree_id in trees.by_id if whole else trees.changed:
            contents.trees[tree_id] = (trees.merged(trees.by_id[tree_id]), trees.by_id[tree_id].felled)
        contents.patches = {k: now[k] for k in (now if whole else {*patches.added, patches.next_id}) if k in now}
        contents.moved_patches = {k: now[k] for k in patches.moved if k in now}
        trees.changed, trees.removed = set(), set()
        patches.added, patches.moved, patches.removed = set(), set(), set()
        return contents

    def _add_node(self, position: Floats, odometry: Odometry) -> None:
        located = self.located
        if (self.graph.latest - self._first_node) % _PATCH_NODES == _PATCH_NODES - 1:
            self._lay_patch()
        self.graph.add_node(position, WEAK_LINK if self._weak else FIRM_LINK)
        self._weak = False
        if not located:
            return
        self.placed.add(self.graph.latest)
        self.trees.leave(position, FORGET_M)
        if self.placement.guessed:
            self.placement.relocalise(odometry.landmarks(), self._first_node)
        elif self._settings.tracking.close_loops:
            self.placement.close_loop(odometry.landmarks())

    def _admit(self, position: Floats) -> None:
        self.placed.update(range(self._first_node, self.graph.latest + 1))
        for sighting, node in self._held.values():
            self.trees.add(sighting, node)
        self.trees.leave(position, FORGET_M)
        for laid in self._held_patches:
            self._patches.add(laid)
        self._held, self._held_patches, self._anchored = {}, [], False

    def _judged(self) -> Laid | None:
        if self._stale:
            grids, self._stale = trimmed(judge_terrain(self.terrain, self._settings.machine)), False
            self._current = Laid(grids, self.graph.latest) if grids else None
        return self._current

    def _lay_patch(self) -> None:
        if laid := self._judged():
            self._patches.add(laid) if self.located else self._held_patches.append(laid)
        self._current = None

    def _all_patches(self) -> dict[int, Patch]:
        """The terrain's window comes last, under the id that it will be laid with."""
        patches, current = self._patches, self._judged() if self.located else None
        patches.follow()
        return patches.by_id | ({patches.next_id: current.in_map(self.graph)} if current else {})
