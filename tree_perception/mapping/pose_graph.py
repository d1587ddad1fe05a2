"""How each stretch of the drive is laid into the map frame.

Everything is recorded in odom, and belongs to the node that was the latest at the time. A node's `map_from_odom`
is all that levelling and loop closures change.
"""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import (
    apply,
    cross_matrix,
    rotation_from_vector,
    transform,
    vector_from_rotation,
)

NODE_SPACING_M = 5.0
SAVED = 0  # the node of what came from a saved map: its odom is the map frame

# How far odometry drifts from one node to the next, in m and rad.
FIRM_LINK = np.array([0.004, 0.004, 0.006, 0.0002, 0.0002, 0.0002])
WEAK_LINK = 10 * FIRM_LINK
GUESSED_LINK = np.array([10.0, 10.0, 3.0, 0.02, 0.02, 1.0])


@dataclass(frozen=True)
class Edge:
    """Says that `map_from_odom[node]` is `map_from_odom[other] @ other_from_odom`."""

    node: int
    other: int
    other_from_odom: Floats
    at: Floats  # (3,) the place in the odom of `node` at which `sigmas` hold
    sigmas: Floats  # (6,) m and rad


class PoseGraph:
    """Nodes in the order of the drive. The first that has no edge holds the rest in place."""

    def __init__(self) -> None:
        self.map_from_odom = np.eye(4)[None]
        self.places = np.zeros((1, 3))  # of the sensor, in each node's odom
        self.revision = 0  # rises whenever nodes move
        self._edges: list[Edge] = []

    @property
    def latest(self) -> int:
        """The node that new data belongs to."""
        return len(self.places) - 1

    def add_node(self, place: Floats, link: Floats | None) -> None:
        """Go on from the latest node, with deviations `link`; None where odometry was interrupted."""
        if link is not None:
            self._edges.append(Edge(self.latest + 1, self.latest, np.eye(4), place, link))
        self.map_from_odom = np.concatenate([self.map_from_odom, self.map_from_odom[-1:]])
        self.places = np.vstack([self.places, place])

    def add_edge(self, edge: Edge) -> None:
        """Add a constraint. It takes effect with `optimise`."""
        self._edges.append(edge)

    def move(self, nodes: slice, change: Floats) -> None:
        """Move nodes rigidly within the map frame."""
        self.map_from_odom[nodes] = change @ self.map_from_odom[nodes]
        self.revision += 1

    def optimise(self, fixed: int) -> None:
        """Gauss-Newton on all nodes after `fixed`. Each has a shift and a turn about its own place."""
        from scipy.sparse import coo_matrix, identity
        from scipy.sparse.linalg import spsolve

        self.revision += 1
        nodes, others = (np.array([getattr(edge, end) for edge in self._edges]) for end in ("node", "other"))
        relative, at = np.array([e.other_from_odom for e in self._edges]), np.array([e.at for e in self._edges])
        weights = 1 / np.array([edge.sigmas for edge in self._edges])
        rows = np.arange(6 * len(nodes)).reshape(-1, 6, 1)
        for _ in range(5):
            ours, theirs = self.map_from_odom[nodes], self.map_from_odom[others] @ relative
            pivots, here, there = _each(self.map_from_odom, self.places), _each(ours, at), _each(theirs, at)
            turns = ours[:, :3, :3] @ theirs[:, :3, :3].transpose(0, 2, 1)
            misses = np.column_stack([here - there, _rotation_vectors(turns)]) * weights
            blocks = np.array([_lever(here - pivots[nodes]), -_lever(there - pivots[others])]) * weights[:, :, None]
            columns = 6 * np.array([nodes, others])[:, :, None, None] + np.arange(6)
            indices = tuple(np.broadcast_to(index, blocks.shape).ravel() for index in (rows, columns))
            slopes = coo_matrix((blocks.ravel(), indices), (misses.size, 6 * len(pivots))).tocsc()[:, 6 * fixed + 6 :]
            normal = (slopes.T @ slopes + 1e-6 * identity(slopes.shape[1])).tocsc()
            steps = spsolve(normal, -slopes.T @ misses.ravel()).reshape(-1, 6)
            for node in np.flatnonzero(np.abs(steps).max(axis=1) > 1e-6):
                turn, pivot = rotation_from_vector(steps[node, 3:]), pivots[fixed + 1 + node]
                change = transform(turn, pivot + steps[node, :3] - turn @ pivot)
                self.map_from_odom[fixed + 1 + node] = change @ self.map_from_odom[fixed + 1 + node]
            if np.abs(steps[:, 3:]).max() < 2e-3:
                break

    def to_map(self, node: int, points: Floats) -> Floats:
        """`points` of a node's odom in the map frame."""
        return apply(self.map_from_odom[node], points)


def _each(transforms: Floats, points: Floats) -> Floats:
    return (transforms[:, :3, :3] @ points[:, :, None])[:, :, 0] + transforms[:, :3, 3]


def _lever(arms: Floats) -> Floats:
    """How a shift and a turn about a pivot move the poses at `arms` (n, 3) from it."""
    blocks = np.tile(np.eye(6), (len(arms), 1, 1))
    blocks[:, :3, 3:] = -np.tensordot(arms, np.array([cross_matrix(axis) for axis in np.eye(3)]), 1)
    return blocks


def _rotation_vectors(rotations: Floats) -> Floats:
    vectors = (rotations - rotations.transpose(0, 2, 1))[:, [2, 0, 1], [1, 2, 0]] / 2
    for k in np.flatnonzero(np.trace(rotations, axis1=1, axis2=2) < 2.99):  # beyond 6 degrees the sine will not do
        vectors[k] = vector_from_rotation(rotations[k])
    return vectors
