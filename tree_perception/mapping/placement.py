"""Where odom lies in the piece's frame: levelled by gravity or the stems, and tied to the stems of earlier passes."""

import math
from statistics import mode

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import UP, apply, inverse, rotation_between, transform
from tree_perception.mapping.earth import Earth
from tree_perception.mapping.pose_graph import LOOSE, SAVED, Edge, PoseGraph
from tree_perception.mapping.recognition import AROUND_M, DRIFT_M, DRIFT_RAD, Match, surest
from tree_perception.mapping.trees import TreeMap
from tree_perception.stems.alignment import align_stems
from tree_perception.stems.lean import mean_direction
from tree_perception.stems.records import Landmarks

_LEAST_EARLIER, _SPACING_M = 8, 2.0
_DRIFT_PER_NODE_M, _MOST_DRIFT_M = 0.05, 15.0
_NOTICEABLE_M = 0.01
_FRESH_NODES = 2
_LEVEL_ENOUGH = 1000  # trees, which give the vertical to a tenth of a degree
_EARTH_NODES, _EARTH_GROWTH = 10, 1.1  # between two solutions for gravity and fixes, so that their cost stays even
_FIRST_PLACE_M, _FIRST_HEADING_RAD, _STEMS_TILT_RAD = 1e-4, 1e-6, 0.001  # how firmly the first node is held


class Placement:
    """Changes the pose graph, and has the trees follow."""

    def __init__(self, graph: PoseGraph, trees: TreeMap, earth: Earth) -> None:
        self._graph, self._trees, self._earth = graph, trees, earth
        self._solved_at = SAVED
        self._fixed = SAVED + 1  # the node that holds the frame: the first, until another piece has been joined
        self._tied_at: int | None = None  # the last node at which earlier stems were recognised
        self._slack_m = 0.0  # by which a piece that GNSS alone has placed may lie off
        self._levelled_with, self._unsolved, self.loops = 0, False, 0
        self.knows_joined = False  # the stems of the pieces that have joined were recognised

    @property
    def tied(self) -> bool:
        """Whether earlier passes were recognised a moment ago, so that all their trees are where the map says."""
        return self._tied_at is not None and self._graph.latest - self._tied_at <= _FRESH_NODES

    def level(self, growth: float) -> None:
        """Turn the whole piece so that its stems stand upright on average, if they have multiplied by `growth`."""
        trees = self._trees
        if self._fixed == SAVED or self._earth.levels:
            return
        if not growth * self._levelled_with < len(trees.by_id) < _LEVEL_ENOUGH:
            return
        self._levelled_with = len(trees.by_id)
        up = mean_direction(self._leans())
        if up is not None:
            self.move(self._about_start(rotation_between(up, UP)))

    def move(self, change: Floats) -> None:
        """Give the piece another frame."""
        before = self._graph.map_from_odom.copy()
        self._graph.move(change)
        self._follow(before)

    def follow_earth(self) -> None:
        """Bend the map to gravity and to the fixes, if that is due."""
        latest, earth = self._graph.latest, self._earth
        grown = latest >= max(self._solved_at + _EARTH_NODES, self._solved_at * _EARTH_GROWTH)
        if earth.holds and (grown or (latest > self._solved_at and earth.askew())):
            self.solve()

    def close_loop(self, seen: Landmarks) -> None:
        """Look for the stems `seen`, in odom, among those that earlier passes left near the latest node."""
        graph, now = self._graph, self._graph.map_from_odom[-1]
        earlier, nodes = self._trees.earlier(apply(now, graph.places[-1]), AROUND_M)
        if len(nodes) < _LEAST_EARLIER:
            return
        untied = graph.latest - (self._tied_at or 0)
        drift_m = min(DRIFT_M + self._slack_m + _DRIFT_PER_NODE_M * untied, _MOST_DRIFT_M)
        xy = apply(now, seen.centres)[:, None, :2]
        overlap = np.linalg.norm(xy - earlier.centres[:, :2], axis=2).min(axis=1) < drift_m + _SPACING_M
        if found := align_stems(surest(seen, now, overlap), earlier, drift_m, DRIFT_RAD):
            other = mode(nodes[k] for k in found.targets)
            other_from_odom = inverse(graph.map_from_odom[other]) @ found.target_from_source @ now
            graph.add(Edge(graph.latest, other, other_from_odom, apply(inverse(now), found.middle), found.sigmas, True))
            self.loops += not self.tied
            self._tied_at, self._unsolved = graph.latest, True
            if other == SAVED:
                self._slack_m, self.knows_joined = 0.0, True
            if math.dist(apply(found.target_from_source, found.middle), found.middle) > _NOTICEABLE_M:
                self.solve()

    def tie(self, match: Match) -> None:
        """Hold the pose graph to a piece that has just been laid into the frame."""
        graph, self._fixed = self._graph, SAVED
        graph.add(Edge(match.node, SAVED, graph.map_from_odom[match.node].copy(), match.at, match.sigmas, True))
        self._unsolved = True
        if match.by_stems:
            self._tied_at, self.knows_joined = match.node, True
        else:
            self._slack_m = max(self._slack_m, 3 * match.sigmas[0])

    def untie(self) -> None:
        """The pieces that had joined have been taken off."""
        self._graph.drop_edges_to(SAVED)
        self._fixed, self._tied_at, self._slack_m, self.knows_joined = SAVED + 1, None, 0.0, False

    def solve(self) -> None:
        """Spread what the loops, gravity and the fixes say over the drive."""
        graph, earth = self._graph, self._earth
        if not (self._unsolved or earth.holds):
            return
        before, self._solved_at = graph.map_from_odom.copy(), graph.latest
        leans = self._leans() if earth.unsure and len(self._trees.by_id) < _LEVEL_ENOUGH else None
        edges = earth.edges(leans)
        if earth.levels and len(edges) == 1 and not self._unsolved and self._fixed != SAVED:
            # One measure of gravity bends nothing. It turns the whole piece, which needs no solver.
            graph.move(self._about_start(edges[0].other_from_odom[:3, :3] @ before[edges[0].node, :3, :3].T))
        elif earth.holds:
            graph.optimise(SAVED, [*edges, *self._first_node_held()])
        else:
            graph.optimise(self._fixed)
        self._unsolved = False
        earth.fit()
        self._follow(before)

    def _about_start(self, turn: Floats) -> Floats:
        start = self._graph.to_map(SAVED + 1, self._graph.places[SAVED + 1])
        return transform(turn, start - turn @ start)

    def _leans(self) -> Floats:
        return np.array([tree.stem.lean for tree in self._trees.by_id.values() if tree.likely])

    def _first_node_held(self) -> list[Edge]:
        """The map frame stays where it began, but for its tilt."""
        graph, first, tilt_rad = self._graph, self._fixed, LOOSE if self._earth.levels else _STEMS_TILT_RAD
        sigmas = np.array([*[_FIRST_PLACE_M] * 3, tilt_rad, tilt_rad, _FIRST_HEADING_RAD])
        return [Edge(first, SAVED, graph.map_from_odom[first].copy(), graph.places[first], sigmas)] * (first != SAVED)

    def _follow(self, before: Floats) -> None:
        change = self._graph.map_from_odom - before
        shifts = (change[:, :3, :3] @ self._graph.places[:, :, None])[:, :, 0] + change[:, :3, 3]
        far = np.linalg.norm(shifts, axis=1) + AROUND_M * np.abs(change[:, :3, :3]).max(axis=(1, 2))
        self._trees.follow(np.flatnonzero(far > _NOTICEABLE_M / 10))
