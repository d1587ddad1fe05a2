"""Stems whose place a flight knows: they anchor the map, and keep a long drive from bending."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.core.geometry.poses import transform
from tree_perception.mapping.pose_graph import EARTH, LOOSE, Edge, PoseGraph, each_to_map
from tree_perception.mapping.prior.fitting import GROUND_SIGMA_M, ground_plane, rigid_fit

_CURVING_RAD_PER_M = math.radians(0.01)  # of odometry without an IMU, at most
_SHARED_M = 0.1  # of the errors of one node's stems, which their number does not lessen
_LATEST_STEMS, _ASTRAY_M = 40, 0.4


@dataclass(frozen=True)
class Feet:
    """One row for each stem."""

    plane: TangentPlane
    flight_sigma_m: float  # by which the whole flight may be off
    nodes: Ints
    places: Floats  # (n, 3) at breast height, in the odom of each one's node
    targets: Complexes  # east and north, as the flight has them
    target_z: Floats  # NaN without terrain
    sigmas_m: Floats  # on each axis

    def anchor(self, graph: PoseGraph, most_drift_m: float = math.inf) -> Anchor:
        """Its uncertainty allows for the drift of a drive that has left these stems behind."""
        here, _, misses, turn, shift = self._laid(graph)
        weights = self.sigmas_m**-2
        middle, misfit = np.average(here, weights=weights), max(float(np.mean(weights * abs(misses) ** 2)) / 2, 1.0)
        way = each_to_map(graph.map_from_odom, graph.places)[1:, :2] @ np.array([1, 1j])
        beyond_m = float(abs(way[:, None] - here[:: len(here) // 200 + 1]).min(axis=1).max())
        drift_rad = min(_CURVING_RAD_PER_M * beyond_m**2 / 2, most_drift_m) / max(abs(way - middle).max(), 1.0)
        place_m2 = misfit / weights.sum() + _SHARED_M**2 + self.flight_sigma_m**2 / 2
        heading_rad2 = misfit / (weights @ abs(here - middle) ** 2) + drift_rad**2
        covariance, at = np.diag([place_m2, place_m2, heading_rad2]), shift + turn * middle
        z = each_to_map(graph.map_from_odom[self.nodes], self.places)[:, 2].mean()
        about_middle = Anchor(self.plane, np.array([at.real, at.imag, 0.0]), float(np.angle(turn)), covariance)
        return about_middle.moved(transform(np.eye(3), np.array([middle.real, middle.imag, z])))

    def astray(self, graph: PoseGraph) -> bool:
        """Whether the map has drifted from the flight at the latest nodes."""
        latest = np.argsort(self.nodes, kind="stable")[-_LATEST_STEMS:]
        return bool(abs(self._laid(graph)[2][latest].mean()) > _ASTRAY_M)

    def edges(self, graph: PoseGraph) -> list[Edge]:
        """One for each node, from the mean of its stems. The terrain holds the map's shape, but not its tilt."""
        here, z, misses, _, _ = self._laid(graph)
        here, rises_m = here - here.mean(), self.target_z - z
        level, *slopes = ground_plane(here, rises_m[None], np.full((1, len(z)), GROUND_SIGMA_M**-2))[0]
        steps_m = np.nan_to_num(rises_m - level - slopes[0] * here.real - slopes[1] * here.imag)
        shifts, edges = np.column_stack([misses.real, misses.imag, steps_m]), []
        for node in np.unique(self.nodes).tolist():
            own = np.flatnonzero(self.nodes == node)
            weights = self.sigmas_m[own] ** -2
            sigma_m = math.hypot(weights.sum() ** -0.5, _SHARED_M)
            sigmas = np.array([sigma_m, sigma_m, sigma_m if np.isfinite(rises_m[own]).all() else LOOSE, *[LOOSE] * 3])
            shift, at = (np.average(values[own], axis=0, weights=weights) for values in (shifts, self.places))
            edges.append(Edge(node, EARTH, transform(np.eye(3), shift) @ graph.map_from_odom[node], at, sigmas, True))
        return edges

    def _laid(self, graph: PoseGraph) -> tuple[Complexes, Floats, Complexes, complex, complex]:
        """In the map frame: each stem's place, its z, and the way to its target. Then the map's turn and shift."""
        x, y, z = each_to_map(graph.map_from_odom[self.nodes], self.places).T
        turn, shift = rigid_fit(here := x + 1j * y, self.targets, self.sigmas_m**-2)
        return here, z, (self.targets - shift) / turn - here, complex(turn), complex(shift)
