"""The ground by solid angle filtering (SAF), as Sihvo et al. use it. docs/ground.md says where we interpret it."""

import math

import numpy as np

from tree_perception.core.algebra import angle_of
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.delaunay import Triangulation
from tree_perception.ground.cells import cell_floors
from tree_perception.ground.reflections import mirrored
from tree_perception.ground.tin import Tin
from tree_perception.ground.trend import lower_plane
from tree_perception.settings.ground import GroundSettings

_ROUGHNESS_M = 0.1  # by which ground may stand above the steepest slope from its neighbours
_TREND_MARGINS_M = np.array([np.inf, 2.0, 1.0, 0.5])
_THIN_COSINE = -0.87  # a triangle with an angle over 150 degrees says little about the slope
_LEAST_FAN = 1.0  # rad of triangles around a vertex, below which its solid angle is not judged
_STEP_M, _STEP_PER_M = 0.2, 0.5  # bare ground spans this much in a cell, and this much more for each metre of it
_UPRIGHT_M = 1.5  # returns within this above that span belong to something that stands in the cell
_LEAST_BARE_SHARE = 0.25  # of the low cells, for the ground to rest on those alone
_LEAST_NEIGHBOURS, _NEIGHBOUR_CELLS = 3, 2  # a vertex needs this many others, within this many cells
_SCAN_PASSES = 2
_MOST_SWEEPS = 12


def solid_angle_tin(points: Floats, settings: GroundSettings) -> Tin:
    """The ground under one roughly level scan `points` (n, 3), measured from the sensor. With too few it is empty."""
    step_m = _STEP_M + _STEP_PER_M * settings.cell_m
    floors = cell_floors(points, settings.cell_m, (step_m, step_m + _UPRIGHT_M))
    lowest = np.asarray(points[floors.lowest], np.float64)
    real = ~mirrored(lowest, points, settings.cell_m)
    lowest, level = lowest[real], without_slope(lowest[real])
    ground = within_slope(level, settings)
    # Where a stem or a crown goes on upwards, its lowest return may be just where the view ends.
    bare = np.flatnonzero(ground & (floors.counts[real, 1] == 0))
    bare = bare[_has_neighbours(lowest[bare], settings.cell_m)]
    kept = bare if len(bare) > _LEAST_BARE_SHARE * ground.sum() else np.flatnonzero(ground)
    return Tin(lowest[kept[filter_solid_angles(level[kept], settings, _SCAN_PASSES)]], settings.longest_side_m)


def _has_neighbours(vertices: Floats, cell_m: float) -> Mask:
    """Which vertices have others in nearby cells. Ground is seen in runs; a twig over unseen ground is alone."""
    cells = np.floor(vertices[:, :2] / cell_m) @ (1.0, 2.0**26)
    order, counts = np.argsort(cells), np.empty(len(cells), int)
    near = cells[order]  # a search for sorted values is several times as quick
    rows = near + 2.0**26 * np.arange(-_NEIGHBOUR_CELLS, _NEIGHBOUR_CELLS + 1)[:, None]
    counts[order] = sum(
        near.searchsorted(rows + _NEIGHBOUR_CELLS, "right") - near.searchsorted(rows - _NEIGHBOUR_CELLS)
    )
    return counts > _LEAST_NEIGHBOURS


def without_slope(vertices: Floats) -> Floats:
    """`vertices` (n, 3) with z measured from the plane that the lower ones follow."""
    if len(vertices) < 3:
        return vertices
    apart = np.ascontiguousarray(vertices - vertices[0], np.float64)
    plane = lower_plane(apart, _TREND_MARGINS_M)
    return np.column_stack([vertices[:, :2], apart[:, 2] - apart[:, :2] @ plane[:2] - plane[2]])


def within_slope(vertices: Floats, settings: GroundSettings) -> Mask:
    """Which of `vertices` (n, 3), freed of their general slope, rise from the others no more steeply than ground.

    This takes out a whole patch of crown at once, which is smooth enough inside to pass for ground by its angles.
    """
    triangles = Triangulation(vertices[:, :2]).triangles
    ceiling = _ceiling(vertices, triangles, math.tan(math.radians(settings.steepest_deg)))
    return vertices[:, 2] <= ceiling + _ROUGHNESS_M


def filter_solid_angles(vertices: Floats, settings: GroundSettings, passes: int) -> Ints:
    """The indices of `vertices` (n, 3) left after dropping pikes and pits and triangulating again, `passes` times."""
    kept = np.arange(len(vertices))
    for _ in range(passes):
        triangles = Triangulation(vertices[kept, :2]).triangles
        angles = solid_angles(vertices[kept], triangles)
        pits, pikes = angles > settings.pit_sr, angles < settings.pike_sr
        pikes[triangles[pits[triangles] @ np.ones(3, np.bool_)]] = False  # the rim of a pit only looks sharp
        if not (pits | pikes).any():
            break
        kept = kept[~(pits | pikes)]
    return kept


def solid_angles(vertices: Floats, triangles: Ints) -> Floats:
    """The solid angle below each vertex, in sr: 2 pi on a plane, less on a pike and more in a pit.

    Where the triangles do not go all the way round, at the hull or beside thin ones, the rest is taken to be alike.
    """
    below, fan = _fan_angles(vertices, triangles).T
    return np.where(fan >= _LEAST_FAN, below / np.maximum(fan, _LEAST_FAN), 1.0) * 2 * np.pi


@kernel
def _fan_angles(vertices: Floats, triangles: Ints) -> Floats:
    """For each vertex, the solid angle under its well-shaped triangles and the level angle that they span."""
    sums = np.zeros((len(vertices), 2), np.float64)
    sides = np.empty((3, 5), np.float64)  # x, y, z, level length and length, from each corner to the next
    for t in range(len(triangles)):
        for k in range(3):
            for axis in range(3):
                sides[k, axis] = vertices[triangles[t, (k + 1) % 3], axis] - vertices[triangles[t, k], axis]
            level = sides[k, 0] ** 2 + sides[k, 1] ** 2
            sides[k, 3], sides[k, 4] = math.sqrt(level), math.sqrt(level + sides[k, 2] ** 2)
        thin = False
        for k in range(3):
            j = (k + 2) % 3
            thin |= -(sides[k, 0] * sides[j, 0] + sides[k, 1] * sides[j, 1]) < _THIN_COSINE * sides[k, 3] * sides[j, 3]
        if thin:
            continue
        cross = sides[0, 0] * sides[1, 1] - sides[0, 1] * sides[1, 0]
        for k in range(3):
            j = (k + 2) % 3
            dot = -(sides[k, 0] * sides[j, 0] + sides[k, 1] * sides[j, 1])
            # Van Oosterom and Strackee's formula, for the two sides and the direction straight down.
            spread = (sides[k, 4] - sides[k, 2]) * (sides[j, 4] + sides[j, 2]) + dot
            sums[triangles[t, k], 0] += 2 * angle_of(cross, spread)
            sums[triangles[t, k], 1] += angle_of(cross, dot)
    return sums


@kernel
def _ceiling(vertices: Floats, triangles: Ints, gradient: float) -> Floats:
    """The highest that the ground can be at each vertex, if it rises from the others by at most `gradient`."""
    ceiling = np.empty(len(vertices), np.float64)
    rises = np.empty((len(triangles), 3), np.float64)
    for i in range(len(vertices)):
        ceiling[i] = np.inf
    for t in range(len(triangles)):
        for k in range(3):
            a, b = triangles[t, k], triangles[t, (k + 1) % 3]
            run = math.sqrt((vertices[a, 0] - vertices[b, 0]) ** 2 + (vertices[a, 1] - vertices[b, 1]) ** 2)
            rises[t, k] = gradient * run
            # A vertex counts as no lower than its lowest neighbour, so a lone return from below does no harm.
            ceiling[a] = min(ceiling[a], max(vertices[a, 2], vertices[b, 2]))
    for sweep in range(_MOST_SWEEPS):
        lowered = 0.0
        for step in range(len(triangles)):
            t = len(triangles) - 1 - step if sweep % 2 else step
            for k in range(3):
                a, b = triangles[t, k], triangles[t, (k + 1) % 3]
                if ceiling[a] > ceiling[b] + rises[t, k]:
                    lowered = max(lowered, ceiling[a] - ceiling[b] - rises[t, k])
                    ceiling[a] = ceiling[b] + rises[t, k]
        if lowered < _ROUGHNESS_M:
            break
    return ceiling
