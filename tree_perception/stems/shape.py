"""The shape of a stem: a bent, tapering, slightly oval column, and its fit to returns.

With h the height above the stem's foot and t = h - PIVOT_M, the axis is  X + LEAN_X t + BEND_X t^2  (and so for y),
and the radius in the direction a is  RADIUS + TAPER t + SWELL / (1 + h / 0.6)^3 + OVAL_C cos 2a + OVAL_S sin 2a.
"""

import math

import numpy as np

from tree_perception.core.algebra import COLUMNS, PADDED, add_products, eliminate, put, take
from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel, step
from tree_perception.stems.taper import HARVESTED_DBH_M, usual_taper

X, LEAN_X, BEND_X, Y, LEAN_Y, BEND_Y, RADIUS, TAPER, SWELL, OVAL_C, OVAL_S = range(11)
TERMS = 11
PIVOT_M = 2.0
LOWEST_M, HIGHEST_M = 0.4, 9.0  # of the returns that are used
LEAST_RADIUS_M = 0.012

# A kept return: x, y and z from the stem's foot; the way to it from the sensor; its lidar and ring, as `beam.channel`
# gives them; and how surely both edges of the stem were in view in its sweep, from 0 to 1.
RAY, CHANNEL, OUTLINED = 3, 6, 7
RETURN_TERMS = 8

# How ten scanned pines and broadleaves differ from a straight, round column.
OVALITY = 0.03  # of the radius, for each of OVAL_C and OVAL_S
BEND = 0.004  # per metre
LEAN = 0.1
_STIFF_RADIUS_M, _MOST_BEND = 0.08, 0.03  # a thinner stem bends more, by the square of its radius

_INDEPENDENT_RETURNS = 1000  # more returns than this share their errors
_INSIDE_SIGMAS = 1.5

_EDGE_SPILLS = 2.5  # by which the outline, with its blur, lies outside the bark
BARK_M = 0.006
FINE_NOISE_M = 0.02  # more than this is the ranges' own, and moves a return only along its ray
_AIM_RAD = 0.0005  # error in a ray's direction, most of it the pose's

Shape = tuple[float, ...]  # one stem's terms, which a kernel keeps in registers
Section = tuple[float, float, float]  # the mean radius at some height, OVAL_C and OVAL_S
# A block's rows: a return's place, its level ray and OUTLINED; its equation for the surface; and that for the axis.
_SURFACE, _MIDDLE, _ROWS = 6, 6 + TERMS + 1, 6 + TERMS + 1 + RADIUS + 1


@step
def shape_of(shapes: Floats, s: int) -> Shape:
    """Row `s` of `shapes`."""
    return (
        shapes[s, 0], shapes[s, 1], shapes[s, 2], shapes[s, 3], shapes[s, 4], shapes[s, 5],
        shapes[s, 6], shapes[s, 7], shapes[s, 8], shapes[s, 9], shapes[s, 10],
    )  # fmt: skip


@step
def axis_at(stem: Shape, height: float) -> tuple[float, float, float]:
    """The x, y and mean radius of a stem at a height."""
    t, butt = height - PIVOT_M, 0.6 / (0.6 + max(height, 0.0))
    x = stem[X] + t * (stem[LEAN_X] + t * stem[BEND_X])
    y = stem[Y] + t * (stem[LEAN_Y] + t * stem[BEND_Y])
    return x, y, max(stem[RADIUS] + t * stem[TAPER] + stem[SWELL] * butt**3, LEAST_RADIUS_M)


@step
def section_miss(
    section: Section, x: float, y: float, ray_x: float, ray_y: float, noise: float, spill: float
) -> tuple[float, float, float, float]:
    """How far outside a section a return at (x, y) from its centre lies, the normal there, and the miss's variance.

    `ray` is the level way from the sensor to the return, `noise` the deviation of ranges and `spill` the angle by which
    returns reach past an edge. A return behind the axis cannot be the stem's, and counts as being as far outside.
    """
    radius, oval_c, oval_s = section
    distance, reach = math.sqrt(x * x + y * y) + 1e-9, math.sqrt(ray_x * ray_x + ray_y * ray_y) + 1e-9
    nx, ny = x / distance, y / distance
    edge = min(((x * ray_y - y * ray_x) / (reach * radius)) ** 2, 1.0)
    miss = distance - radius - oval_c * (nx * nx - ny * ny) - oval_s * 2 * nx * ny - spill * reach * edge * edge
    miss = math.copysign(abs(miss) + 2 * max((x * ray_x + y * ray_y) / reach - 2 * noise, 0.0), miss)
    fine, facing = min(noise, FINE_NOISE_M) ** 2, ((nx * ray_x + ny * ray_y) / reach) ** 2
    of_range = fine * (1 - 0.5 * edge) + (noise * noise - fine) * facing
    return miss, nx, ny, of_range + BARK_M**2 + (_AIM_RAD**2 + 2 * edge * spill**2) * reach**2


@step
def surface_miss(
    stem: Shape, x: float, y: float, height: float, ray_x: float, ray_y: float, noise: float, spill: float
) -> tuple[float, float, float, float]:
    """`section_miss` of a return that is measured from the stem's foot."""
    centre_x, centre_y, radius = axis_at(stem, height)
    return section_miss((radius, stem[OVAL_C], stem[OVAL_S]), x - centre_x, y - centre_y, ray_x, ray_y, noise, spill)


def radius_terms(heights: Floats) -> Floats:
    """What RADIUS, TAPER and SWELL are multiplied by at `heights`, along a new last axis."""
    return np.stack([np.ones_like(heights), heights - PIVOT_M, (1 + np.maximum(heights, 0) / 0.6) ** -3], axis=-1)


def radii_at(shapes: Floats, heights: Floats) -> Floats:
    """The mean radius of each of `shapes` at its own height."""
    return (radius_terms(heights) * shapes[:, RADIUS : SWELL + 1]).sum(axis=1)


def _usual_shape() -> tuple[Floats, Floats]:
    """The mean and the deviation of each term before any return. Those after RADIUS are shares of it."""
    heights = np.linspace(LOWEST_M, 6.0, 24)
    shares, covariance = usual_taper(heights, HARVESTED_DBH_M)
    to_terms = np.linalg.pinv(radius_terms(heights))
    terms = to_terms @ shares
    to_shares = (to_terms - np.outer(terms, to_terms[0]) / terms[0]) / terms[0]
    taper, swell = np.sqrt(np.diag(to_shares @ covariance @ to_shares.T))[1:]
    mean = np.zeros(TERMS)
    mean[RADIUS : SWELL + 1] = terms / terms[0]
    return mean, np.array([1.0, LEAN, BEND, 1.0, LEAN, BEND, 0.3, taper, swell, OVALITY, OVALITY])


_PRIOR_SHARE, _PRIOR_SIGMA = _usual_shape()


def with_priors(x: Floats, y: Floats, lean: Floats, radius: Floats) -> Floats:
    """Shapes (n, TERMS) with the usual taper and swell."""
    shapes = radius[:, None] * _PRIOR_SHARE
    shapes[:, X], shapes[:, Y], shapes[:, [LEAN_X, LEAN_Y]] = x, y, lean
    return shapes


@kernel
def refit(
    shapes: Floats, returns: Floats, counts: Ints, tops: Floats, stems: Ints, widths: Floats, noise: float, spill: float
) -> tuple[Floats, Floats, Floats]:
    """Fit the `shapes` of `stems` in place to their kept `returns` below their `tops`, one step for each of `widths`.

    Returns each stem's covariance, the share of its returns that lie on it, and the share that lie well inside it.
    """
    covariances, share, inside = np.empty((len(stems), TERMS, TERMS)), np.empty(len(stems)), np.empty(len(stems))
    block, sums = np.empty((_ROWS, PADDED), np.float32), np.empty((TERMS + 1, TERMS + 1))
    middle = np.empty((RADIUS + 1, RADIUS + 1))
    for k in range(len(stems)):
        s = stems[k]
        for width in widths:
            sums[:], middle[:], total, within, outlined, wider, below = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0
            for first in range(0, counts[s], COLUMNS):
                count = 0
                for n in range(first, min(first + COLUMNS, counts[s])):
                    for row, column in enumerate((0, 1, 2, RAY, RAY + 1, OUTLINED)):
                        block[row, np.uint64(count)] = returns[np.uint64(s), np.uint64(n), column]
                    count += returns[np.uint64(s), np.uint64(n), 2] < tops[s]
                found = _fill_rows(block, count, shape_of(shapes, s), width, noise, spill)
                add_products(block, _SURFACE, TERMS + 1, count, sums)
                add_products(block, _MIDDLE, RADIUS + 1, count, middle)
                total, within, below = total + found[0], within + found[1], below + count
                outlined, wider = outlined + found[2], wider + found[3]
            for a in range(RADIUS):
                sums[a, TERMS] += middle[a, RADIUS]
                for b in range(RADIUS):
                    sums[a, b] += middle[a, b]
            sums[RADIUS, RADIUS] += outlined
            sums[RADIUS, TERMS] += wider
            _step(shapes, s, sums, 1 / (1 + total / _INDEPENDENT_RETURNS))
            share[k], inside[k] = total / max(below, 1), within / max(below, 1)
        for a in range(TERMS):
            for b in range(TERMS):
                covariances[k, a, b] = sums[a, b]
    return covariances, share, inside


@step
def _fill_rows(block: Floats, count: int, stem: Shape, width: float, noise: float, spill: float) -> tuple[float, ...]:
    """Each return's slopes and miss. Returns the sum of their weights, how many lie well inside, and the outline's
    normal equation for the radius.

    The curvature of a front that a wide beam has flattened gives far too thick a stem. Rays strike a stem evenly across
    its width, so the mean square of their offsets to the side is a third of that of its edges. Their mean is the axis,
    without which a thin stem would fit as well on the rim of a wide shape.
    """
    weights = insiders = outlined = wider = 0.0
    for n in range(count):
        x, y, height = take(block, 0, n), take(block, 1, n), take(block, 2, n)
        ray_x, ray_y = take(block, 3, n), take(block, 4, n)
        miss, nx, ny, variance = surface_miss(stem, x, y, height, ray_x, ray_y, noise, spill)
        root = 1 / (1 + (miss * miss / (variance * width * width)) ** 2)  # of a weight of a quarter at `width`
        weights += root * root
        insiders += (miss < 0) & (miss * miss > _INSIDE_SIGMAS**2 * variance)
        t, butt = height - PIVOT_M, (0.6 / (0.6 + height)) ** 3
        row = (nx, nx * t, nx * t * t, ny, ny * t, ny * t * t, 1.0, t, butt, nx * nx - ny * ny, 2 * nx * ny, miss)
        put(block, _SURFACE, n, row, (root >= 0.1) * root / math.sqrt(variance))
        centre_x, centre_y, radius = axis_at(stem, height)
        reach = math.sqrt(ray_x * ray_x + ray_y * ray_y) + 1e-9
        edge = radius + _EDGE_SPILLS * spill * reach
        ux, uy = ray_y / reach, -ray_x / reach
        aside = ((x - centre_x) * ux + (y - centre_y) * uy) / edge
        sideways = (ux, ux * t, ux * t * t, uy, uy * t, uy * t * t, aside * edge)
        put(block, _MIDDLE, n, sideways, root * math.sqrt(3 * take(block, 5, n)) / edge)
        information = root * root * take(block, 5, n) / (0.2 * edge * edge)  # of an even spread's second moment
        outlined += information
        wider += information * edge * (3 * aside * aside - 1) / 2
    return weights, insiders, outlined, wider


@step
def _step(shapes: Floats, s: int, sums: Floats, worth: float) -> None:
    """Add the priors to the normal equations and solve them, which leaves the covariance in their place."""
    radius = shapes[s, RADIUS]
    pliancy = min(max((_STIFF_RADIUS_M / radius) ** 2, 1.0), _MOST_BEND / BEND)
    for a in range(TERMS):
        for b in range(TERMS + 1):
            sums[a, b] *= worth
        scale = radius if a > RADIUS else pliancy if a in (BEND_X, BEND_Y) else 1.0
        information = 1 / (_PRIOR_SIGMA[a] * scale) ** 2
        sums[a, a] += information
        sums[a, TERMS] += (a != X) * (a != Y) * information * (radius * _PRIOR_SHARE[a] - shapes[s, a])
    for a in range(TERMS):
        eliminate(sums, a)
    for a in range(TERMS):
        shapes[s, a] += sums[a, TERMS]
    shapes[s, RADIUS] = min(max(shapes[s, RADIUS], radius / 2, LEAST_RADIUS_M), radius * 1.5)
