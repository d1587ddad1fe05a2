"""The map of a stand: its trees and its terrain, laid out by the pose graph."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.arrays import Floats
from tree_perception.io.records import Grids
from tree_perception.mapping.felling import judge_trees
from tree_perception.mapping.mosaic import Patch, mosaic, trimmed
from tree_perception.mapping.occupancy import judge_terrain
from tree_perception.mapping.placement import Placement
from tree_perception.mapping.pose_graph import FIRM_LINK, NODE_SPACING_M, SAVED, WEAK_LINK, PoseGraph
from tree_perception.mapping.store import Contents
from tree_perception.mapping.terrain import Terrain
from tree_perception.mapping.trees import TreeMap, Visit
from tree_perception.odometry.records import Keyframe, Odometry, Sighting
from tree_perception.odometry.stem_tracks import FORGET_M
from tree_perception.settings import Settings

_PATCH_NODES = 2  # the terrain's window reaches further than the machine drives in as many nodes
_LEVEL_GROWTH = 1.3
_RECOGNISABLE = 5  # trees, without which a map cannot be found again


@dataclass(frozen=True)
class _Laid:
    grids: Grids
    node: int
    height_m: float


class StandMap:
    """A stretch of odometry whose place in the map is not known yet is held back, and added once it is."""

    def __init__(self, settings: Settings, saved: Contents | None = None) -> None:
        self._settings, self._saved_patches = settings, dict(saved.patches if saved else {})
        self.graph = PoseGraph()
        self.trees = TreeMap(self.graph)
        for tree_id, entry in saved.trees.items() if saved else ():
            if entry:
                self.trees.plant(tree_id, Visit(entry[0], SAVED, False), entry[1])
        self.trees.next_id = max(self.trees.next_id, saved.next_id if saved else 1)
        self.trees.changed.clear()
        self._anchored = bool(self.trees.by_id or self._saved_patches)  # to a saved map, and to nothing else as yet
        self.placement = Placement(self.graph, self.trees, self._anchored)
        self.terrain = Terrain(settings.machine.max_step_m)
        self.placed: set[int] = {SAVED}  # the nodes that have a place in the map
        self._first_node, self._held_s, self._weak = SAVED, 0.0, False
        self._held: dict[int, tuple[Sighting, int]] = {}
        self._laid: list[_Laid] = []
        self._current: _Laid | None = None  # the terrain's window, judged
        self._stale = False
        self._placed_patches, self._placed_revision = dict(self._saved_patches), 0
        self._stored, self._stored_revision = 0, 0  # how many laid patches the file has, and of which revision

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
        self._first_node, self._held, self._held_s = self.graph.latest, {}, 0.0
        if self._first_node == SAVED + 1 and not self._anchored:
            self._admit(position)

    def add_keyframe(self, keyframe: Keyframe, heights: Floats, odometry: Odometry, weak: bool) -> None:
        """Update terrain and felling. `heights` are NaN for the machine's own echoes; `weak` is of the tracking."""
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
        return mosaic(list(self._patches().values()), self.trees.standing(centre, radius_m), limits)

    def take_contents(self, whole: bool) -> Contents:
        """What the map's file lacks, or everything."""
        trees, patches = self.trees, self._patches()
        contents = Contents(trees.next_id, whole=whole)
        contents.trees = dict.fromkeys(trees.removed)
        for tree_id in trees.by_id if whole else trees.changed:
            contents.trees[tree_id] = (trees.merged(trees.by_id[tree_id]), trees.by_id[tree_id].felled)
        first_new = self._first_patch_id() + self._stored
        contents.patches = {k: patch for k, patch in patches.items() if whole or k >= first_new}
        if self._stored_revision != self.placement.revision:
            contents.moved_patches = {k: patch for k, patch in patches.items() if k >= self._first_patch_id()}
        trees.changed, trees.removed, self._stored_revision = set(), set(), self.placement.revision
        self._stored = len(self._laid) if self.located else self._stored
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
        self._held, self._anchored = {}, False

    def _judged(self) -> _Laid | None:
        if self._stale:
            grids, self._stale = trimmed(judge_terrain(self.terrain, self._settings.machine)), False
            self._current = _Laid(grids, self.graph.latest, float(self.graph.places[-1, 2])) if grids else None
        return self._current

    def _lay_patch(self) -> None:
        if patch := self._judged():
            self._laid.append(patch)
        self._current = None

    def _first_patch_id(self) -> int:
        return next(reversed(self._saved_patches), 0) + 1

    def _patches(self) -> dict[int, Patch]:
        """By id, the latest last."""
        if self._placed_revision != self.placement.revision:
            self._placed_patches, self._placed_revision = dict(self._saved_patches), self.placement.revision
        patches, first_id = self._placed_patches, self._first_patch_id()
        for patch_id in range(next(reversed(patches), 0) + 1, first_id + len(self._laid)):
            if (laid := self._laid[patch_id - first_id]).node in self.placed:
                patches[patch_id] = self._in_map(laid)
        current = self._judged() if self.located else None
        return patches | ({first_id + len(self._laid): self._in_map(current)} if current else {})

    def _in_map(self, laid: _Laid) -> Patch:
        return Patch(laid.grids, self.graph.map_from_odom[laid.node].copy(), laid.height_m)
