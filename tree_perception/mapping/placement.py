"""Where odom lies in the map: levelled by the stems, and tied to the stems of earlier passes."""

import math
from statistics import mode

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.poses import UP, apply, inverse, rotation_between, transform
from tree_perception.mapping.pose_graph import GUESSED_LINK, SAVED, Edge, PoseGraph
from tree_perception.mapping.trees import TreeMap
from tree_perception.odometry.upright import mean_direction
from tree_perception.stems.alignment import Alignment, align_stems
from tree_perception.stems.records import Landmarks

_AROUND_M = 28.0
_LEAST_EARLIER, _SPACING_M = 8, 2.0
_MOST_SOUGHT = 50  # of the surest stems in view
_DRIFT_M, _DRIFT_PER_NODE_M, _MOST_DRIFT_M, _DRIFT_RAD = 1.0, 0.05, 15.0, 0.15
_NOTICEABLE_M = 0.01
_FRESH_NODES = 2
_LEVEL_ENOUGH = 1000  # trees, which give the vertical to a tenth of a degree


class Placement:
    """Changes the pose graph, and has the trees follow."""

    def __init__(self, graph: PoseGraph, trees: TreeMap, on_saved_map: bool) -> None:
        self._graph, self._trees = graph, trees
        self._fixed = SAVED if on_saved_map else SAVED + 1
        self._tied_at: int | None = None  # the last node at which earlier stems were recognised
        self._levelled_with, self._unsolved = 0, False
        self.guessed = False  # the current stretch lies where odometry was last, for want of better
        self.loops = 0

    @property
    def tied(self) -> bool:
        """Whether earlier passes were recognised a moment ago, so that their trees are where the map says."""
        return self._tied_at is not None and self._graph.latest - self._tied_at <= _FRESH_NODES

    def interrupt(self) -> None:
        """Odometry has started anew."""
        self._tied_at, self.guessed = None, False

    def level(self, growth: float) -> None:
        """Turn the whole map so that its stems stand upright on average, if they have multiplied by `growth`."""
        trees = self._trees
        if self._fixed == SAVED or not growth * self._levelled_with < len(trees.by_id) < _LEVEL_ENOUGH:
            return
        self._levelled_with = len(trees.by_id)
        up = mean_direction(np.array([trees.merged(tree).lean for tree in trees.by_id.values()]))
        if up is not None:
            before = self._graph.map_from_odom.copy()
            self._graph.move(slice(SAVED + 1, None), transform(rotation_between(up, UP), np.zeros(3)))
            self._follow(before)

    def close_loop(self, seen: Landmarks) -> None:
        """Look for the stems `seen`, in odom, among those that earlier passes left near the latest node."""
        graph = self._graph
        earlier, nodes = self._trees.earlier(graph.to_map(graph.latest, graph.places[-1]), _AROUND_M)
        if len(nodes) < _LEAST_EARLIER:
            return
        drift_m = min(_DRIFT_M + _DRIFT_PER_NODE_M * (graph.latest - (self._tied_at or 0)), _MOST_DRIFT_M)
        xy = graph.to_map(graph.latest, seen.centres)[:, None, :2]
        overlap = np.linalg.norm(xy - earlier.centres[:, :2], axis=2).min(axis=1) < drift_m + _SPACING_M
        if found := align_stems(self._in_map(seen, overlap), earlier, drift_m, _DRIFT_RAD):
            self.loops += not self.tied
            self._tie(found, nodes)
            if math.dist(apply(found.target_from_source, found.middle), found.middle) > _NOTICEABLE_M:
                self.solve()

    def relocalise(self, seen: Landmarks, first_node: int) -> bool:
        """Look for the stems `seen` in the whole map, and if they are there, move the nodes from `first_node` on."""
        earlier, nodes = self._trees.earlier(np.zeros(2), np.inf, before_node=first_node)
        if not (found := align_stems(self._in_map(seen), earlier)):
            return False
        before = self._graph.map_from_odom.copy()
        self._tie(found, nodes)
        self._graph.move(slice(first_node, None), found.target_from_source)
        self._follow(before)
        self.guessed = False
        return True

    def guess(self, first_node: int) -> None:
        """Leave the nodes from `first_node` on where they are, on a link that any recognition will outweigh."""
        if first_node - 1 > SAVED:
            self._graph.add_edge(
                Edge(first_node, first_node - 1, np.eye(4), self._graph.places[first_node], GUESSED_LINK)
            )
        self.guessed = True

    def solve(self) -> None:
        """Spread what the loops say over the drive."""
        if self._unsolved:
            before, self._unsolved = self._graph.map_from_odom.copy(), False
            self._graph.optimise(self._fixed)
            self._follow(before)

    def _in_map(self, seen: Landmarks, among: Mask | None = None) -> Landmarks:
        change, best = self._graph.map_from_odom[-1], np.argsort(seen.sigmas_m, kind="stable")
        best = (best if among is None else best[among[best]])[:_MOST_SOUGHT]
        upward = seen.leans[best] @ change[:3, :2].T + change[:3, 2]
        leans = upward[:, :2] / upward[:, 2:]
        return Landmarks(apply(change, seen.centres[best]), leans, seen.radii_m[best], seen.sigmas_m[best])

    def _tie(self, found: Alignment, nodes: list[int]) -> None:
        graph, other = self._graph, mode(nodes[k] for k in found.targets)
        now = graph.map_from_odom[-1]
        other_from_odom = inverse(graph.map_from_odom[other]) @ found.target_from_source @ now
        graph.add_edge(Edge(graph.latest, other, other_from_odom, apply(inverse(now), found.middle), found.sigmas))
        self._tied_at, self._unsolved = graph.latest, True

    def _follow(self, before: Floats) -> None:
        change = self._graph.map_from_odom - before
        shifts = (change[:, :3, :3] @ self._graph.places[:, :, None])[:, :, 0] + change[:, :3, 3]
        far = np.linalg.norm(shifts, axis=1) + _AROUND_M * np.abs(change[:, :3, :3]).max(axis=(1, 2))
        self._trees.follow(np.flatnonzero(far > _NOTICEABLE_M / 10))
