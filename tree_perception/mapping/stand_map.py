"""The map of a stand: its trees and its terrain, laid out by the pose graph."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import transform
from tree_perception.core.records import Grids
from tree_perception.ground.planarized import Planarized
from tree_perception.mapping.earth import Earth
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.mapping.mosaic import Patch, mosaic, trimmed
from tree_perception.mapping.occupancy import judge_terrain
from tree_perception.mapping.patches import Laid, Patches
from tree_perception.mapping.placement import Hint, Placement
from tree_perception.mapping.pose_graph import CURVING_LINK, FIRM_LINK, NODE_SPACING_M, SAVED, WEAK_LINK, PoseGraph
from tree_perception.mapping.store import Contents, SavedTree
from tree_perception.mapping.terrain import Terrain
from tree_perception.mapping.trees import TreeMap
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting
from tree_perception.stems.sweeps.tracks import FORGET_M

_PATCH_NODES = 2  # the terrain's window reaches further than the machine drives in as many nodes
_LEVEL_GROWTH = 1.3
_FIX_DOUBT = 3.0  # under a canopy a fix is that much worse than the receiver claims
_RECOGNISABLE = 5  # trees, without which a map cannot be found again
MOST_HELD_STEMS, _MOST_HELD_PATCHES = 3000, 100  # about a kilometre of driving


class StandMap:
    """A stretch of odometry whose place in the map is not known yet is held back, and added once it is.

    Of a long one only the latest part is held.
    """

    def __init__(self, settings: Settings, saved: Contents | None = None) -> None:
        self._settings, self.graph = settings, PoseGraph()
        self.trees, self._patches = TreeMap(self.graph), Patches(self.graph, saved.patches if saved else {})
        for tree_id, entry in saved.trees.items() if saved else ():
            if entry:
                self.trees.restore(tree_id, entry.stem, entry.fate, SAVED)
        self.trees.next_id = max(self.trees.next_id, saved.next_id if saved else 1)
        self.trees.changed.clear()
        self._anchored = bool(self.trees.by_id or self._patches.by_id)  # to a saved map, and to nothing else as yet
        self.properties: dict[str, Any] = saved.properties if saved else {}  # kept in the map's file, as JSON
        self.earth = Earth(self.graph, self.properties, self._anchored)
        self.placement = Placement(self.graph, self.trees, self.earth, self._anchored)
        self.terrain = Terrain(settings.machine.max_step_m)
        self.placed: set[int] = {SAVED}  # the nodes that have a place in the map
        self.suggestion: Hint | None = None  # of where the sensor is at the next keyframe
        self._sought_from_s, self._weak, self._told = np.inf, False, False
        self._held: dict[int, tuple[Sighting, int]] = {}
        self._held_patches: deque[Laid] = deque(maxlen=_MOST_HELD_PATCHES)
        self._current: Laid | None = None  # the terrain's window, judged
        self._stale = False

    @property
    def located(self) -> bool:
        """Whether the machine's place in the map is known."""
        return self.graph.latest in self.placed and (self.graph.latest != SAVED or not self._anchored)

    @property
    def empty(self) -> bool:
        """Whether there is nothing to save."""
        return self.graph.latest == SAVED and not self._anchored

    def begin_stretch(self, position: Floats) -> None:
        """Odometry starts, or starts anew after a loss."""
        self._lay_patch()
        self.terrain = Terrain(self._settings.machine.max_step_m)
        self.trees.leave(None)
        self.graph.add_node(position, None)
        self.placement.interrupt()
        self._held, self._sought_from_s, self._told = {}, np.inf, False
        self._held_patches.clear()
        if self.graph.latest == SAVED + 1 and not self._anchored:
            self._admit(position)

    def place(self, keyframe: Keyframe) -> None:
        """Extend the pose graph, and look for the stems in view among those of the map."""
        position, placement = keyframe.pose.motion.position, self.placement
        self._weak |= keyframe.weak
        if suggested := self.suggestion is not None:
            placement.suggest(self.suggestion, keyframe.pose.motion.pose())
            self.suggestion, self._told = None, True
        elif (placement.guessed or not self.located) and not self._told:
            self._suggest_by_fix(keyframe)
        if new_node := math.dist(position, self.graph.places[-1]) >= NODE_SPACING_M:
            self._add_node(position)
        if not self.located:
            self._seek_place(keyframe)
        elif placement.guessed and (new_node or suggested) and placement.relocalise(keyframe.landmarks):
            return
        elif new_node and self._settings.tracking.close_loops:
            placement.close_loop(keyframe.landmarks)
        if self.located:
            self.earth.add(keyframe.vertical, keyframe.fixes)
            placement.follow_earth()

    def add_sightings(self, sightings: Sequence[Sighting]) -> None:
        """Take a round of measuring."""
        if self.located:
            self.trees.add(sightings, self.graph.latest)
        else:
            self._held.update({sighting.key: (sighting, self.graph.latest) for sighting in sightings})
            self._held = dict(list(self._held.items())[-MOST_HELD_STEMS:])
        self.placement.level(_LEVEL_GROWTH)

    def add_view(self, view: Planarized, own_places: Floats) -> None:
        """Add a keyframe's rays to the terrain, and clear the places (n, 3) where the machine's own body was."""
        self.terrain.forget(own_places, 0.0)
        self.terrain.add(view)
        self._stale = True

    def settle(self) -> None:
        """Apply the corrections that were too small to hurry for."""
        self.earth.fit()
        self.placement.solve()
        self.placement.level(1.0)
        self.earth.fit()

    def grids(self, limits: Floats | None = None) -> Grids | None:
        """Occupancy, elevation and slope in the map frame, within `limits` (2, 2) or of the whole map."""
        centre, radius_m = (np.zeros(2), np.inf) if limits is None else (limits.mean(axis=0), math.dist(*limits) / 2)
        return mosaic(list(self._all_patches().values()), self.trees.standing(centre, radius_m), limits)

    def take_contents(self, whole: bool) -> Contents:
        """What the map's file lacks, or everything."""
        trees, patches, now = self.trees, self._patches, self._all_patches()
        contents = Contents(trees.next_id, dict.fromkeys(trees.removed), removed_patches=patches.removed, whole=whole)
        for tree_id in trees.by_id if whole else trees.changed:
            tree = trees.by_id[tree_id]
            contents.trees[tree_id] = SavedTree(tree.stem, replace(tree.fate)) if tree.likely else None
        contents.properties = dict(self.properties)
        contents.patches = {k: now[k] for k in (now if whole else {*patches.added, patches.next_id}) if k in now}
        contents.moved_patches = {k: now[k] for k in patches.moved if k in now}
        trees.changed, trees.removed = set(), set()
        patches.added, patches.moved, patches.removed = set(), set(), set()
        return contents

    def _add_node(self, position: Floats) -> None:
        located = self.located
        if (self.graph.latest - self.placement.first_node) % _PATCH_NODES == _PATCH_NODES - 1:
            self._lay_patch()
        firm = CURVING_LINK if self.earth.has_fixes and not self.earth.levels else FIRM_LINK
        self.graph.add_node(position, WEAK_LINK if self._weak else firm)
        self._weak = False
        if located:
            self.placed.add(self.graph.latest)
            self.trees.leave(position, FORGET_M)

    def _suggest_by_fix(self, keyframe: Keyframe) -> None:
        if keyframe.fixes and (anchor := self.earth.anchor):
            fix = keyframe.fixes[-1]
            place, rotation = anchor.to_map(np.nan_to_num(fix.place))[0], keyframe.pose.motion.rotation
            sigma_m = math.hypot(_FIX_DOUBT * fix.claimed_m, anchor.sigma_m(place))
            self.placement.suggest(Hint(transform(rotation, place), sigma_m, math.pi), transform(rotation, fix.antenna))

    def _seek_place(self, keyframe: Keyframe) -> None:
        self._sought_from_s = min(self._sought_from_s, keyframe.time_s)
        if not self.placement.relocalise(keyframe.landmarks):
            recognisable = len(self.trees.by_id) >= _RECOGNISABLE
            waiting = keyframe.time_s - self._sought_from_s < self._settings.tracking.resume_after_s
            if self._anchored or (recognisable and waiting):
                return
            self.placement.guess(recognisable)
        self._admit(keyframe.pose.motion.position)

    def _admit(self, position: Floats) -> None:
        self.placed.update(range(self.placement.first_node, self.graph.latest + 1))
        self.trees.add([sighting for sighting, _ in self._held.values()], self.graph.latest)
        self.trees.leave(position, FORGET_M)
        while self._held_patches:
            self._patches.add(self._held_patches.popleft())
        self._held, self._anchored = {}, False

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
