"""Where odom lies in the map: levelled by gravity or the stems, and tied to the stems of earlier passes."""

import math
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.poses import UP, apply, inverse, rotation_between, rotation_from_vector, transform
from tree_perception.mapping.earth import Earth
from tree_perception.mapping.pose_graph import GUESSED_LINK, LOOSE, NODE_SPACING_M, SAVED, Edge, PoseGraph
from tree_perception.mapping.trees import TreeMap
from tree_perception.stems.alignment import Alignment, align_stems
from tree_perception.stems.lean import mean_direction
from tree_perception.stems.records import Landmarks

_AROUND_M = 28.0
_LEAST_EARLIER, _SPACING_M = 8, 2.0
_MOST_SOUGHT = 50  # of the surest stems in view
_DRIFT_M, _DRIFT_PER_NODE_M, _MOST_DRIFT_M, _DRIFT_RAD = 1.0, 0.05, 15.0, 0.15
_NOTICEABLE_M = 0.01
_FRESH_NODES = 2
_LEVEL_ENOUGH = 1000  # trees, which give the vertical to a tenth of a degree
_HINT_SIGMAS = 3.0
_EARTH_NODES, _EARTH_GROWTH = 10, 1.1  # between two solutions for gravity and fixes, so that their cost stays even
_FIRST_PLACE_M, _FIRST_HEADING_RAD, _STEMS_TILT_RAD = 1e-4, 1e-6, 0.001  # how firmly the first node is held


@dataclass(frozen=True)
class Hint:
    """A rough pose in the map frame. Its x, y and heading count."""

    pose: Floats
    sigma_m: float
    sigma_rad: float


class Placement:
    """Changes the pose graph, and has the trees follow."""

    def __init__(self, graph: PoseGraph, trees: TreeMap, earth: Earth, on_saved_map: bool) -> None:
        self._graph, self._trees, self._earth = graph, trees, earth
        self._solved_at = SAVED
        self._fixed = SAVED if on_saved_map else SAVED + 1
        self._tied_at: int | None = None  # the last node at which earlier stems were recognised
        self._levelled_with, self._unsolved = 0, False
        self.guessed = False  # the current stretch lies where odometry was last, for want of better
        self.loops, self.first_node = 0, SAVED  # of the current stretch
        self._hint: Hint | None = None  # of how that stretch should be moved
        self._hinted_at: Floats = np.zeros(3)

    @property
    def tied(self) -> bool:
        """Whether earlier passes were recognised a moment ago, so that all their trees are where the map says."""
        return self._freshly_tied and not self.guessed

    @property
    def _freshly_tied(self) -> bool:
        return self._tied_at is not None and self._graph.latest - self._tied_at <= _FRESH_NODES

    def interrupt(self) -> None:
        """Odometry has started anew, at the latest node."""
        self._tied_at, self.guessed, self._hint, self.first_node = None, False, None, self._graph.latest

    def level(self, growth: float) -> None:
        """Turn the whole map so that its stems stand upright on average, if they have multiplied by `growth`."""
        trees = self._trees
        if self._fixed == SAVED or self._earth.levels:
            return
        if not growth * self._levelled_with < len(trees.by_id) < _LEVEL_ENOUGH:
            return
        self._levelled_with = len(trees.by_id)
        up = mean_direction(self._leans())
        if up is not None:
            graph, turn = self._graph, rotation_between(up, UP)
            before, start = graph.map_from_odom.copy(), graph.to_map(SAVED + 1, graph.places[SAVED + 1])
            graph.move(slice(SAVED + 1, None), transform(turn, start - turn @ start))
            self._follow(before)

    def follow_earth(self) -> None:
        """Bend the map to gravity and to the fixes, if that is due."""
        latest, earth = self._graph.latest, self._earth
        grown = latest >= max(self._solved_at + _EARTH_NODES, self._solved_at * _EARTH_GROWTH)
        if earth.holds and (grown or (latest > self._solved_at and earth.askew())):
            self.solve()

    def close_loop(self, seen: Landmarks) -> None:
        """Look for the stems `seen`, in odom, among those that earlier passes left near the latest node."""
        graph = self._graph
        trusted = range(self.first_node if self.guessed else SAVED, graph.latest + 1)
        earlier, nodes = self._trees.earlier(graph.to_map(graph.latest, graph.places[-1]), _AROUND_M, trusted)
        if len(nodes) < _LEAST_EARLIER:
            return
        drift_m = min(_DRIFT_M + _DRIFT_PER_NODE_M * (graph.latest - (self._tied_at or 0)), _MOST_DRIFT_M)
        xy = graph.to_map(graph.latest, seen.centres)[:, None, :2]
        overlap = np.linalg.norm(xy - earlier.centres[:, :2], axis=2).min(axis=1) < drift_m + _SPACING_M
        if found := align_stems(self._in_map(seen, overlap), earlier, drift_m, _DRIFT_RAD):
            self.loops += not self._freshly_tied
            self._tie(found, nodes)
            if math.dist(apply(found.target_from_source, found.middle), found.middle) > _NOTICEABLE_M:
                self.solve()

    def suggest(self, hint: Hint, odom_from_sensor: Floats) -> None:
        """Look first where `hint` puts the sensor, whose pose in odom is given, for the rest of this stretch."""
        now = self._graph.map_from_odom[-1] @ odom_from_sensor
        (a, b), (c, d) = (hint.pose[:3, :3] @ now[:3, :3].T)[:2, :2]
        turn = rotation_from_vector(UP * math.atan2(c - b, a + d))
        self._hint = replace(hint, pose=transform(turn, hint.pose[:3, 3] - turn @ now[:3, 3]))
        self._hinted_at = hint.pose[:3, 3]

    def relocalise(self, seen: Landmarks) -> bool:
        """Look for the stems `seen` in the map of earlier stretches, and if they are there, move this stretch."""
        if not (match := self._near_hint(seen) or self._anywhere(seen)):
            return False
        before = self._graph.map_from_odom.copy()
        self._tie(*match)
        self._graph.move(slice(self.first_node, None), match[0].target_from_source)
        self._follow(before)
        self.guessed, self._hint = False, None
        return True

    def guess(self, recognisable: bool) -> None:
        """Leave this stretch where it is, on a link that any recognition will outweigh, if there can be one."""
        if (first := self.first_node) - 1 > SAVED:
            self._graph.add(Edge(first, first - 1, np.eye(4), self._graph.places[first], GUESSED_LINK))
        self.guessed = recognisable

    def solve(self) -> None:
        """Spread what the loops, gravity and the fixes say over the drive."""
        graph, earth = self._graph, self._earth
        if not (self._unsolved or earth.holds):
            return
        before, self._unsolved, self._solved_at = graph.map_from_odom.copy(), False, graph.latest
        if earth.holds:
            leans = self._leans() if earth.unsure and len(self._trees.by_id) < _LEVEL_ENOUGH else None
            graph.optimise(SAVED, [*earth.edges(leans), *self._first_node_held()])
        else:
            graph.optimise(self._fixed)
        earth.fit()
        self._follow(before)

    def _leans(self) -> Floats:
        return np.array([tree.stem.lean for tree in self._trees.by_id.values() if tree.likely])

    def _first_node_held(self) -> list[Edge]:
        """The map frame stays where it began, but for its tilt."""
        graph, first, tilt_rad = self._graph, self._fixed, LOOSE if self._earth.levels else _STEMS_TILT_RAD
        sigmas = np.array([*[_FIRST_PLACE_M] * 3, tilt_rad, tilt_rad, _FIRST_HEADING_RAD])
        return [Edge(first, SAVED, graph.map_from_odom[first].copy(), graph.places[first], sigmas)] * (first != SAVED)

    def _anywhere(self, seen: Landmarks) -> tuple[Alignment, list[int]] | None:
        earlier, nodes = self._trees.earlier(np.zeros(2), np.inf, range(self.first_node))
        return (found, nodes) if (found := align_stems(self._in_map(seen), earlier)) else None

    def _near_hint(self, seen: Landmarks) -> tuple[Alignment, list[int]] | None:
        """Among fewer poses, a weaker likeness is enough, and a like pattern elsewhere does not matter."""
        if (hint := self._hint) is None:
            return None
        graph, source = self._graph, self._in_map(seen, then=hint.pose)
        here = apply(hint.pose, graph.to_map(graph.latest, graph.places[-1]))
        turn_rad = min(_HINT_SIGMAS * hint.sigma_rad + _DRIFT_RAD, math.pi)
        lever_m = NODE_SPACING_M + math.dist(here[:2], self._hinted_at[:2])
        shift_m = _HINT_SIGMAS * hint.sigma_m + _DRIFT_M + min(turn_rad, 2) * lever_m
        earlier, nodes = self._trees.earlier(here, _AROUND_M + shift_m, range(self.first_node))
        if not (found := align_stems(source, earlier, shift_m, turn_rad)):
            return None
        middle = apply(inverse(hint.pose), found.middle)
        return replace(found, target_from_source=found.target_from_source @ hint.pose, middle=middle), nodes

    def _in_map(self, seen: Landmarks, among: Mask | None = None, then: Floats | None = None) -> Landmarks:
        change, best = self._graph.map_from_odom[-1], np.argsort(seen.sigmas_m, kind="stable")
        change = change if then is None else then @ change
        best = (best if among is None else best[among[best]])[:_MOST_SOUGHT]
        upward = seen.leans[best] @ change[:3, :2].T + change[:3, 2]
        leans = upward[:, :2] / upward[:, 2:]
        return Landmarks(apply(change, seen.centres[best]), leans, seen.radii_m[best], seen.sigmas_m[best])

    def _tie(self, found: Alignment, nodes: list[int]) -> None:
        graph, other = self._graph, mode(nodes[k] for k in found.targets)
        now = graph.map_from_odom[-1]
        other_from_odom = inverse(graph.map_from_odom[other]) @ found.target_from_source @ now
        at = apply(inverse(now), found.middle)
        graph.add(Edge(graph.latest, other, other_from_odom, at, found.sigmas, recognised=True))
        self._tied_at, self._unsolved = graph.latest, True

    def _follow(self, before: Floats) -> None:
        change = self._graph.map_from_odom - before
        shifts = (change[:, :3, :3] @ self._graph.places[:, :, None])[:, :, 0] + change[:, :3, 3]
        far = np.linalg.norm(shifts, axis=1) + _AROUND_M * np.abs(change[:, :3, :3]).max(axis=(1, 2))
        self._trees.follow(np.flatnonzero(far > _NOTICEABLE_M / 10))
