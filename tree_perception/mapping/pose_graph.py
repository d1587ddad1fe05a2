"""How each stretch of the drive is laid into the map frame.

Everything is recorded in odom, and belongs to the node that was the latest at the time. A node's `map_from_odom`
is all that levelling, loop closures and GNSS change.

GTSAM solves the graph. It is imported at the first solve, which a drive without loops never comes to. Its variable
for a node has the node's number as key, and is the pose in the map frame of odom's axes at the node's place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply, cross_matrix, transform

NODE_SPACING_M = 5.0
SAVED = 0  # the node of the pieces that have joined: its odom is the map frame
EARTH = 2**40  # as an edge's other end: the map frame as the fixes have it, which may shift and turn but not tilt
LOOSE = 1e3  # the deviation, in m or rad, of what an edge says nothing about

# How far odometry drifts from one node to the next, in m and rad.
FIRM_LINK = np.array([0.004, 0.004, 0.006, 0.0002, 0.0002, 0.0002])
WEAK_LINK = 10 * FIRM_LINK
# Without an IMU it also curves steadily, by up to 0.01 degrees a metre. Fixes must be free to bend that out.
CURVING_LINK = np.array([0.004, 0.004, 0.006, 0.001, 0.001, 0.0004])

_FIXED, _FREE = 1e-6, 1e3  # deviations of the priors that hold a node, and that keep a loose stretch from floating
_OUTLIER_SIGMAS = 4.0  # at which a loop closure has half its weight
_MOST_STEPS, _SETTLED = 25, 1e-3


class Constraint(Protocol):
    """What is known about some nodes: a step of odometry, a loop closure, a GNSS fix or gravity."""

    def factor(self, graph: "PoseGraph", robust: bool) -> Any:
        """The GTSAM factor. If the constraint may be plain wrong, it has a robust loss when that is asked for."""


@dataclass(frozen=True)
class Edge:
    """Says that `map_from_odom[node]` is `map_from_odom[other] @ other_from_odom`."""

    node: int
    other: int
    other_from_odom: Floats
    at: Floats  # (3,) the place in the odom of `node` at which `sigmas` hold
    sigmas: Floats  # (6,) m and rad
    recognised: bool = False  # from a match of stems or from fixes, which may be false

    def factor(self, graph: "PoseGraph", robust: bool) -> Any:
        """The GTSAM factor, whose errors are a turn and then a shift at the node's own place."""
        import gtsam

        origin = np.zeros(3) if self.other == EARTH else graph.places[self.other]
        between = _shift(-origin) @ self.other_from_odom @ _shift(graph.places[self.node])
        lever = np.eye(6)
        lever[3:, :3] = cross_matrix(self.at - graph.places[self.node])
        noise: Any = gtsam.noiseModel.Gaussian.Covariance(lever * np.roll(self.sigmas, 3) ** 2 @ lever.T)
        if robust and self.recognised:
            noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Cauchy.Create(_OUTLIER_SIGMAS), noise)
        return gtsam.BetweenFactorPose3(self.other, self.node, gtsam.Pose3(between), noise)


class PoseGraph:
    """Nodes in the order of the drive."""

    def __init__(self) -> None:
        self.map_from_odom = np.eye(4)[None]
        self.places = np.zeros((1, 3))  # of the sensor, in each node's odom
        self.revision = 0  # rises whenever nodes move
        self._constraints: list[Constraint] = []
        self._factors: dict[bool, list[Any]] = {False: [], True: []}  # of those, as far as made: plain and robust
        self._unlinked = [SAVED]

    @property
    def latest(self) -> int:
        """The node that new data belongs to."""
        return len(self.places) - 1

    def add_node(self, place: Floats, link: Floats | None) -> None:
        """Go on from the latest node, with deviations `link`; None for the first."""
        self.map_from_odom = np.concatenate([self.map_from_odom, self.map_from_odom[-1:]])
        self.places = np.vstack([self.places, place])
        if link is None:
            self._unlinked.append(self.latest)
        else:
            self.add(Edge(self.latest, self.latest - 1, np.eye(4), place, link))

    def add(self, constraint: Constraint) -> None:
        """Add a constraint. It takes effect with `optimise`."""
        self._constraints.append(constraint)

    def move(self, change: Floats) -> None:
        """Take all into another map frame."""
        self.map_from_odom[SAVED + 1 :] = change @ self.map_from_odom[SAVED + 1 :]
        self.revision += 1
        for k, edge in enumerate(self._constraints):
            if isinstance(edge, Edge) and edge.other == SAVED:
                self._constraints[k] = replace(edge, other_from_odom=change @ edge.other_from_odom)
                self._factors = {False: [], True: []}

    def drop_edges_to(self, node: int) -> None:
        """Forget what ties other nodes to one."""
        self._constraints = [c for c in self._constraints if not (isinstance(c, Edge) and c.other == node)]
        self._factors = {False: [], True: []}

    def optimise(self, fixed: int, further: Sequence[Constraint] = ()) -> None:
        """Move the nodes after `fixed` to where the constraints agree best.

        A true loop closure begins as far off as a false one, and a robust loss would ignore it. So all are believed
        at first, and then the robust loss lets go of those that the others contradict. The `further` constraints
        count this time only, and are never simply believed.
        """
        import gtsam

        values = gtsam.Values()
        for node, place in enumerate(self.places):
            values.insert(node, gtsam.Pose3(self.map_from_odom[node] @ _shift(place)))
        holds = dict.fromkeys(self._unlinked, _FREE) | dict.fromkeys(range(fixed + 1), _FIXED)
        priors = [
            gtsam.PriorFactorPose3(node, values.atPose3(node), gtsam.noiseModel.Isotropic.Sigma(6, sigma))
            for node, sigma in holds.items()
        ]
        if further:
            values.insert(EARTH, gtsam.Pose3())
            level = gtsam.noiseModel.Diagonal.Sigmas(np.array([_FIXED, _FIXED, *[LOOSE] * 4]))
            priors += [gtsam.PriorFactorPose3(EARTH, gtsam.Pose3(), level), *(c.factor(self, True) for c in further)]
        for robust, factors in self._factors.items():
            factors += [constraint.factor(self, robust) for constraint in self._constraints[len(factors) :]]
            values = _solved([*priors, *factors], values)
        for node in range(fixed + 1, len(self.places)):
            self.map_from_odom[node] = values.atPose3(node).matrix() @ _shift(-self.places[node])
        self.revision += 1

    def to_map(self, node: int, points: Floats) -> Floats:
        """`points` of a node's odom in the map frame."""
        return apply(self.map_from_odom[node], points)


def each_to_map(transforms: Floats, points: Floats) -> Floats:
    """Each of `points` (n, 3) after its own transform (n, 4, 4)."""
    return (transforms[:, :3, :3] @ points[:, :, None])[:, :, 0] + transforms[:, :3, 3]


def _shift(by: Floats) -> Floats:
    return transform(np.eye(3), by)


def _solved(factors: list[Any], values: Any) -> Any:
    """Step by step, because GTSAM holds the interpreter lock, which the front end needs."""
    import gtsam

    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.push_back(factor)
    optimiser = gtsam.LevenbergMarquardtOptimizer(graph, values)
    for _ in range(_MOST_STEPS):
        before = optimiser.error()
        optimiser.iterate()
        if before - optimiser.error() < _SETTLED * (1 + optimiser.error()):
            break
    return gtsam.Values(optimiser.values())
