"""The shape of a stem: a bent, tapering, slightly oval column, and its fit to returns.

With h the height above the stem's foot and t = h - PIVOT_M, the axis is  X + LEAN_X t + BEND_X t^2  (and so for y),
and the radius in the direction a is  RADIUS + TAPER t + SWELL / (1 + h / 0.6)^3 + OVAL_C cos 2a + OVAL_S sin 2a.
"""

import math

import numpy as np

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

_INDEPENDENT_RETURNS = 1000  # more returns than this share their errors
_INSIDE_SIGMAS = 1.5
BARK_M = 0.006
_AIM_RAD = 0.0005  # error in a ray's direction, most of it the pose's


@step
def axis_at(shapes: Floats, s: int, height: float) -> tuple[float, float, float]:
    """The x, y and mean radius of stem `s` at a height."""
    t, butt = height - PIVOT_M, 1 / (1 + max(height, 0.0) / 0.6)
    x = shapes[s, X] + t * (shapes[s, LEAN_X] + t * shapes[s, BEND_X])
    y = shapes[s, Y] + t * (shapes[s, LEAN_Y] + t * shapes[s, BEND_Y])
    return x, y, max(shapes[s, RADIUS] + t * shapes[s, TAPER] + shapes[s, SWELL] * butt**3, LEAST_RADIUS_M)


@step
def surface_miss(
    shapes: Floats, s: int, x: float, y: float, height: float, ray_x: float, ray_y: float, noise: float, spill: float
) -> tuple[float, float, float, float]:
    """How far outside stem `s` a return lies, the level normal there, and the variance of that distance.

    `ray` is the level way from the sensor to the return, `noise` the deviation of ranges and `spill` the angle by which
    returns reach past an edge. A return behind the axis cannot be the stem's, and counts as being as far outside.
    """
    centre_x, centre_y, radius = axis_at(shapes, s, height)
    x, y = x - centre_x, y - centre_y
    distance, reach = math.sqrt(x * x + y * y) + 1e-9, math.sqrt(ray_x * ray_x + ray_y * ray_y) + 1e-9
    nx, ny = x / distance, y / distance
    edge = min(((x * ray_y - y * ray_x) / (reach * radius)) ** 2, 1.0)
    radius += shapes[s, OVAL_C] * (nx * nx - ny * ny) + shapes[s, OVAL_S] * 2 * nx * ny
    miss = distance - radius - spill * reach * edge * edge
    behind = (x * ray_x + y * ray_y) / reach - 2 * noise
    if behind > 0:
        miss = math.copysign(abs(miss) + 2 * behind, miss)
    return miss, nx, ny, noise * noise * (1 - 0.5 * edge) + BARK_M**2 + (_AIM_RAD**2 + 2 * edge * spill**2) * reach**2


def radius_terms(heights: Floats) -> Floats:
    """What RADIUS, TAPER and SWELL are multiplied by at `heights`, along a new last axis."""
    return np.stack([np.ones_like(heights), heights - PIVOT_M, (1 + np.maximum(heights, 0) / 0.6) ** -3], axis=-1)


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


def refit(
    shapes: Floats,
    returns: Floats,
    counts: Ints,
    stems: Ints,
    widths: tuple[float, ...],
    noise: float,
    spill: float,
) -> tuple[Floats, Floats, Floats]:
    """Fit the `shapes` of `stems` to their kept `returns` in place, one step for each of `widths`.

    Returns each stem's covariance, the share of its returns that lie on it, and the share that lie well inside it.
    """
    diagonal = np.arange(TERMS)
    for width in widths:
        normal, slope, share, inside = _normal_equations(shapes, returns, counts, stems, width, noise, spill)
        now = shapes[stems]
        radius = now[:, RADIUS, None]
        information = (_PRIOR_SIGMA * np.where(diagonal > RADIUS, radius, 1.0)) ** -2
        pull = radius * _PRIOR_SHARE - now
        pull[:, [X, Y]] = 0
        normal[:, diagonal, diagonal] += information
        covariance = np.linalg.inv(normal)
        now += (covariance @ (slope + information * pull)[..., None])[..., 0]
        now[:, RADIUS] = np.clip(now[:, RADIUS], np.maximum(radius[:, 0] / 2, LEAST_RADIUS_M), radius[:, 0] * 1.5)
        shapes[stems] = now
    return covariance, share, inside


@kernel
def _normal_equations(
    shapes: Floats, returns: Floats, counts: Ints, stems: Ints, width: float, noise: float, spill: float
) -> tuple[Floats, Floats, Floats, Floats]:
    normal, slope = np.zeros((len(stems), TERMS, TERMS)), np.zeros((len(stems), TERMS))
    share, inside = np.zeros(len(stems)), np.zeros(len(stems))
    row, sums = np.zeros(TERMS + 1), np.zeros((TERMS, TERMS + 1))
    for k in range(len(stems)):
        s, total = stems[k], 0.0
        sums[:] = 0.0
        for n in range(counts[s]):
            x, y, height = np.float64(returns[s, n, 0]), np.float64(returns[s, n, 1]), np.float64(returns[s, n, 2])
            ray_x, ray_y = np.float64(returns[s, n, RAY]), np.float64(returns[s, n, RAY + 1])
            miss, nx, ny, variance = surface_miss(shapes, s, x, y, height, ray_x, ray_y, noise, spill)
            weight = 1 / (1 + (miss * miss / (variance * width * width)) ** 2) ** 2  # a quarter at `width` deviations
            total += weight
            inside[k] += (miss < 0 and miss * miss > _INSIDE_SIGMAS**2 * variance) / counts[s]
            if weight < 0.01:
                continue
            t = height - PIVOT_M
            row[X], row[LEAN_X], row[BEND_X] = nx, nx * t, nx * t * t
            row[Y], row[LEAN_Y], row[BEND_Y] = ny, ny * t, ny * t * t
            row[RADIUS], row[TAPER], row[SWELL] = 1.0, t, 1 / (1 + height / 0.6) ** 3
            row[OVAL_C], row[OVAL_S], row[TERMS] = nx * nx - ny * ny, 2 * nx * ny, miss
            for a in range(TERMS):
                weighted = row[a] * weight / variance
                for b in range(TERMS + 1):
                    sums[a, b] += weighted * row[b]
        scale = 1 / (1 + total / _INDEPENDENT_RETURNS)
        for a in range(TERMS):
            slope[k, a] = scale * sums[a, TERMS]
            for b in range(TERMS):
                normal[k, a, b] = scale * sums[a, b]
        share[k] = total / max(counts[s], 1)
    return normal, slope, share, inside
