"""A result's stems and cloud as coloured points and a mesh, near the origin as a viewer needs them."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.voxels import thinned
from tree_perception.core.records import BREAST_HEIGHT_M, Cloud, Mesh, Tree

MOST_POINTS = 3_000_000
FINEST_M = 0.03
SIDES = 16
UNMEASURED_DIAMETER_M, UNMEASURED_HEIGHT_M = 0.05, 4.0
LOW_COLOUR, HIGH_COLOUR = (0.62, 0.55, 0.45), (0.1, 0.5, 0.25)


@dataclass(frozen=True)
class Scene:
    """What the viewer draws."""

    points: Floats  # (n, 3) m
    colours: Floats  # (n, 3) from 0 to 1
    stems: Mesh


def build_scene(trees: list[Tree], clouds: list[Cloud]) -> Scene:
    """The clouds thinned and coloured by level, and a tube through each tree's measured sections."""
    places = [np.array([tree.x, tree.y, tree.z]) for tree in trees] + [cloud.origin for cloud in clouds]
    origin = np.median(places, axis=0) if places else np.zeros(3)
    parts = [cloud.points[thinned(cloud.points, FINEST_M)] + (cloud.origin - origin) for cloud in clouds]
    points = np.vstack([np.zeros((0, 3)), *parts])
    points = points[:: 1 + len(points) // MOST_POINTS]
    shares = np.interp(points[:, 2], np.percentile(points[:, 2], (1, 99)), (0, 1)) if len(points) else points[:, 2]
    vertices, triangles, first = [np.zeros((0, 3))], [np.zeros((0, 3), int)], 0
    for tube in map(_tube, trees):
        vertices.append(tube.vertices - origin)
        triangles.append(tube.triangles + first)
        first += len(tube.vertices)
    colours = np.outer(1 - shares, LOW_COLOUR) + np.outer(shares, HIGH_COLOUR)
    return Scene(points, colours, Mesh(np.vstack(vertices), np.vstack(triangles)))


def _tube(tree: Tree) -> Mesh:
    rings = [(section.height_m, section.diameter_m) for section in tree.curve]
    rings = rings or [(UNMEASURED_HEIGHT_M, UNMEASURED_DIAMETER_M)]
    heights, diameters = np.array([(0.0, rings[0][1]), *rings]).T
    lean = math.tan(math.radians(tree.lean_deg or 0)) * np.exp(1j * math.radians(tree.lean_azimuth_deg or 0))
    rises = heights[:, None] - BREAST_HEIGHT_M
    plan = lean * rises + diameters[:, None] / 2 * np.exp(2j * np.pi * np.arange(SIDES) / SIDES)
    vertices = np.stack([plan.real + tree.x, plan.imag + tree.y, np.broadcast_to(rises + tree.z, plan.shape)], axis=2)
    here = np.arange((len(heights) - 1) * SIDES).reshape(-1, SIDES)
    beside = np.roll(here, -1, axis=1)
    corners = np.stack([here, beside, beside + SIDES, here, beside + SIDES, here + SIDES], axis=2)
    return Mesh(vertices.reshape(-1, 3), corners.reshape(-1, 3))
