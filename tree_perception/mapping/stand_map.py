"""The piece that is being worked on: its trees, terrain and path, laid out by the pose graph."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import inverse
from tree_perception.core.records import Grids
from tree_perception.ground.planarized import Planarized
from tree_perception.mapping.earth import Earth
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.mapping.mosaic import Patch, mosaic, trimmed
from tree_perception.mapping.occupancy import judge_terrain
from tree_perception.mapping.patches import Laid, Patches
from tree_perception.mapping.path import PathPart, SensorPath
from tree_perception.mapping.piece import COORDINATES, Counters, Piece
from tree_perception.mapping.placement import Placement
from tree_perception.mapping.pose_graph import (
    CURVING_LINK,
    FIRM_LINK,
    NODE_SPACING_M,
    WEAK_LINK,
    PoseGraph,
    each_to_map,
)
from tree_perception.mapping.prior.unseen import Overlay
from tree_perception.mapping.recognition import Match
from tree_perception.mapping.terrain import Terrain
from tree_perception.mapping.trees import TreeMap
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting
from tree_perception.stems.sweeps.tracks import FORGET_M

_PATCH_NODES = 2  # the terrain's window reaches further than the machine drives in as many nodes
_LEVEL_GROWTH = 1.3


@dataclass
class Join:
    """Another piece that lies in this one's frame."""

    piece: Piece  # as it was, so that the join can come apart
    match: Match
    map_from_piece: Floats
    found: dict[int, bool] = field(default_factory=dict)  # by a sighting's key: whether the piece has that tree too


class StandMap:
    """It begins with odometry at `position`, and ends when that is interrupted."""

    def __init__(self, settings: Settings, counters: Counters, shift: int, position: Floats) -> None:
        self._settings, self.graph, self._new_part = settings, PoseGraph(), partial(counters.take, "next_part")
        self.graph.add_node(position, None)
        self.own_number = self.number = counters.take("next_piece")  # the latter is that of the frame it lies in
        self.trees, self._patches = TreeMap(self.graph, counters), Patches(self.graph)
        self.path = SensorPath(self.graph, shift, self._new_part)
        self.properties: dict[str, Any] = {}  # kept in the map's file, as JSON
        self.earth = Earth(self.graph, self.properties)
        self.flight_overlay: Callable[[], Overlay | None] = lambda: None  # a prior's, around the machine
        self.placement = Placement(self.graph, self.trees, self.earth)
        self.terrain = Terrain(settings.machine.max_step_m)
        self.joins: dict[int, Join] = {}  # by the other piece's number
        self._joined_path: dict[int, PathPart] = {}
        self._window: Laid | None = None  # the terrain's, judged
        self._window_id, self._weak, self._stale = self._new_part(), False, False

    @property
    def map_from_odom(self) -> Floats:
        """At the latest node."""
        return self.graph.map_from_odom[-1]

    def place(self, keyframe: Keyframe) -> bool:
        """Extend the pose graph, and close a loop if the stems in view show one. True if there is a new node."""
        position = keyframe.pose.motion.position
        self._weak |= keyframe.weak
        if new_node := math.dist(position, self.graph.places[-1]) >= NODE_SPACING_M:
            self._add_node(position)
            if self._settings.tracking.close_loops:
                self.placement.close_loop(keyframe.landmarks)
        self.earth.add(keyframe.vertical, keyframe.fixes)
        self.placement.follow_earth()
        return new_node

    def add_sightings(self, sightings: Sequence[Sighting]) -> None:
        """Take a round of measuring."""
        self.trees.add(sightings, self.graph.latest)
        self.placement.level(_LEVEL_GROWTH)

    def add_view(self, view: Planarized, own_places: Floats) -> None:
        """Add a keyframe's rays to the terrain, and clear the places (n, 3) where the machine's own body was."""
        self.terrain.add(view)
        self.terrain.forget(own_places, 0.0)
        self._stale = True

    def settle(self) -> None:
        """Apply the corrections that were too small to hurry for."""
        self.trees.settle()
        self.earth.fit()
        self.placement.solve()
        self.placement.level(1.0)
        self.earth.fit()

    def join(self, piece: Piece, match: Match, in_its_frame: bool) -> None:
        """Become one with another piece: in the frame of that, or else in this one's."""
        piece_from_map = match.piece_from_odom @ inverse(self.graph.map_from_odom[match.node])
        laid = piece
        map_from_piece: Floats = np.eye(4)
        if in_its_frame:
            self._move(piece_from_map)
            self.number = piece.number
        else:
            laid = piece.moved(map_from_piece := inverse(piece_from_map))
        self.joins[piece.number] = Join(piece, match, map_from_piece)
        self.placement.tie(match)
        self.earth.join(laid.properties, in_its_frame)
        self._patches.add_joined(laid.patches)
        self._joined_path |= laid.path
        self.trees.add_joined(laid)

    def come_apart(self) -> list[Join]:
        """Take off all the pieces that have joined. Returns them as they were."""
        joins, self.joins, self._joined_path, self.number = list(self.joins.values()), {}, {}, self.own_number
        self.placement.untie()
        self.earth.come_apart()
        self._patches.drop_joined()
        self.trees.drop_joined()
        return joins

    def grids(self, limits: Floats | None = None) -> Grids | None:
        """Occupancy, elevation and slope in the map frame, within `limits` (2, 2) or of the whole piece."""
        centre, radius_m = (np.zeros(2), np.inf) if limits is None else (limits.mean(axis=0), math.dist(*limits) / 2)
        return mosaic(list(self._all_patches().values()), self.trees.standing(centre, radius_m), limits)

    def path_parts(self) -> dict[int, PathPart]:
        """Its own, and those of the pieces that have joined."""
        return self._joined_path | self.path.parts()

    def way(self) -> Floats:
        """The places (n, 3) of its nodes in the map frame."""
        return each_to_map(self.graph.map_from_odom, self.graph.places)[1:]

    def as_piece(self) -> Piece:
        """All of it as it is now. What has not changed since the last call is made of the same objects."""
        of_frame = self.joins[self.number].piece.properties if self.number in self.joins else {}
        properties = {name: value for name, value in of_frame.items() if name == COORDINATES} | self.properties
        return Piece(self.number, self.trees.saved(), self._all_patches(), self.path_parts(), properties)

    def _move(self, change: Floats) -> None:
        self.trees.move_joined(change)
        self._patches.move_joined(change)
        self._joined_path = {k: part.moved(change) for k, part in self._joined_path.items()}
        self.joins = {k: replace(join, map_from_piece=change @ join.map_from_piece) for k, join in self.joins.items()}
        self.placement.move(change)
        self.earth.move(change)

    def _add_node(self, position: Floats) -> None:
        if self.graph.latest % _PATCH_NODES == 0 and (laid := self._judged()):
            self._patches.add(self._window_id, laid)
            self._window, self._window_id = None, self._new_part()
        firm = CURVING_LINK if self.earth.may_straighten else FIRM_LINK
        self.graph.add_node(position, WEAK_LINK if self._weak else firm)
        self._weak = False
        self.trees.leave(position, FORGET_M)

    def _judged(self) -> Laid | None:
        if self._stale:
            grids, self._stale = trimmed(judge_terrain(self.terrain, self._settings.machine)), False
            self._window = Laid(grids, self.graph.latest) if grids else None
        return self._window

    def _all_patches(self) -> dict[int, Patch]:
        """The terrain's window comes last, under the id that it will be laid with."""
        self._patches.follow()
        window = self._judged()
        return self._patches.by_id | ({self._window_id: window.in_map(self.graph)} if window else {})
