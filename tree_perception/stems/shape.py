"""The shape of a stem: a bent, tapering, slightly oval column, and its fit to returns.

With h the height above the stem's foot and t = h - PIVOT_M, the axis is  X + LEAN_X t + BEND_X t^2  (and so for y),
and the radius in the direction a is  RADIUS + TAPER t + SWELL / (1 + h / 0.6)^3 + OVAL_C cos 2a + OVAL_S sin 2a.
"""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel, step

X, LEAN_X, BEND_X, Y, LEAN_Y, BEND_Y, RADIUS, TAPER, SWELL, OVAL_C, OVAL_S = range(11)
TERMS = 11
PIVOT_M = 2.0
LOWEST_M, HIGHEST_M = 0.4, 9.0  # of the returns that are used
LEAST_RADIUS_M = 0.012

# A kept return: x, y and z from the stem's foot, and the level way to it from the sensor.
RETURN_TERMS = 5

# What is expected before any return: a straight stem, and shares of the radius for the rest.
_PRIOR_SIGMA = np.array([1.0, 0.1, 0.003, 1.0, 0.1, 0.003, 0.3, 0.015, 0.15, 0.016, 0.016])
_PRIOR_SHARE = np.array([0, 0, 0, 0, 0, 0, 1, -0.035, 0.3, 0, 0])
_INDEPENDENT_RETURNS = 1000  # more returns than this share their errors
_INSIDE_SIGMAS = 1.5
_BARK_M = 0.006
_AIM_RAD = 0.0005  # error in a ray's direction, most of it the pose's
_EDGE_SHARE = 0.23  # of half the beam's width, by which returns from the edge lie outside the stem


@step
def axis_at(shapes: Floats, s: int, height: float) -> tuple[float, float, float]:
    """The x, y and mean radius of stem `s` at a height."""
    t, butt = height - PIVOT_M, 1 / (1 + max(height, 0.0) / 0.6)
    x = shapes[s, X] + t * (shapes[s, LEAN_X] + t * shapes[s, BEND_X])
    y = shapes[s, Y] + t * (shapes[s, LEAN_Y] + t * shapes[s, BEND_Y])
    return x, y, max(shapes[s, RADIUS] + t * shapes[s, TAPER] + shapes[s, SWELL] * butt**3, LEAST_RADIUS_M)


@step
def surface_miss(
    shapes: Floats, s: int, x: float, y: float, height: float, ray_x: float, ray_y: float, noise: float, beam: float
) -> tuple[float, float, float, float]:
    """How far outside stem `s` a return lies, the level normal there, and the variance of that distance.

    `ray` is the level way from the sensor to the return, `noise` the deviation of ranges and `beam` the beam's width in
    radians. A return behind the axis cannot be the stem's, and counts as being as far outside.
    """
    centre_x, centre_y, radius = axis_at(shapes, s, height)
    x, y = x - centre_x, y - centre_y
    distance, reach = math.sqrt(x * x + y * y) + 1e-9, math.sqrt(ray_x * ray_x + ray_y * ray_y) + 1e-9
    nx, ny = x / distance, y / distance
    edge = min(((x * ray_y - y * ray_x) / (reach * radius)) ** 2, 1.0)
    radius += shapes[s, OVAL_C] * (nx * nx - ny * ny) + shapes[s, OVAL_S] * 2 * nx * ny
    miss = distance - radius - _EDGE_SHARE * 0.5 * beam * reach * edge * edge
    behind = (x * ray_x + y * ray_y) / reach - 2 * noise
    if behind > 0:
        miss = math.copysign(abs(miss) + 2 * behind, miss)
    return miss, nx, ny, noise * noise * (1 - 0.5 * edge) + _BARK_M**2 + (_AIM_RAD * reach) ** 2


@step
def weighed_miss(
    shapes: Floats, returns: Floats, s: int, n: int, width: float, noise: float, beam: float, by_ray: bool
) -> tuple[float, float, float, float, float]:
    """`surface_miss` of a kept return, and its trust: one on the surface, a quarter at `width` deviations, soon none.

    Noise moves a return along its ray and turns the normal under it, so that a fit makes a stem too thin by about
    noise^2 / radius. The normal where the ray meets the stem does not turn, but is unsteady at the edges. `by_ray`
    takes that one.
    """
    x, y, height = np.float64(returns[s, n, 0]), np.float64(returns[s, n, 1]), np.float64(returns[s, n, 2])
    ray_x, ray_y = np.float64(returns[s, n, 3]), np.float64(returns[s, n, 4])
    miss, nx, ny, variance = surface_miss(shapes, s, x, y, height, ray_x, ray_y, noise, beam)
    trust = 1 / (1 + (miss * miss / (variance * width * width)) ** 2) ** 2
    if by_ray:
        centre_x, centre_y, radius = axis_at(shapes, s, height)
        x, y, reach = x - centre_x, y - centre_y, math.sqrt(ray_x * ray_x + ray_y * ray_y) + 1e-9
        sine = min(max((y * ray_x - x * ray_y) / (reach * radius), -1.0), 1.0)
        cosine = math.sqrt(1 - sine * sine)
        dx, dy = -(cosine * ray_x + sine * ray_y) / reach - nx, (sine * ray_x - cosine * ray_y) / reach - ny
        miss, nx, ny = miss + x * dx + y * dy, nx + dx, ny + dy
    return miss, nx, ny, variance, trust


def radius_terms(heights: Floats) -> Floats:
    """What RADIUS, TAPER and SWELL are multiplied by at `heights`, along a new last axis."""
    return np.stack([np.ones_like(heights), heights - PIVOT_M, (1 + np.maximum(heights, 0) / 0.6) ** -3], axis=-1)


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
    beam: float,
    by_ray: bool = False,
) -> tuple[Floats, Floats, Floats]:
    """Fit the `shapes` of `stems` to their kept `returns` in place, one step for each of `widths`.

    Returns each stem's covariance, the share of its returns that lie on it, and the share that lie well inside it.
    """
    diagonal = np.arange(TERMS)
    for width in widths:
        normal, slope, share, inside = _normal_equations(shapes, returns, counts, stems, width, noise, beam, by_ray)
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
    shapes: Floats, returns: Floats, counts: Ints, stems: Ints, width: float, noise: float, beam: float, by_ray: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    normal, slope = np.zeros((len(stems), TERMS, TERMS)), np.zeros((len(stems), TERMS))
    share, inside = np.zeros(len(stems)), np.zeros(len(stems))
    row, sums = np.zeros(TERMS + 1), np.zeros((TERMS, TERMS + 1))
    for k in range(len(stems)):
        s, total = stems[k], 0.0
        sums[:] = 0.0
        for n in range(counts[s]):
            miss, nx, ny, variance, weight = weighed_miss(shapes, returns, s, n, width, noise, beam, by_ray)
            height = np.float64(returns[s, n, 2])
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
