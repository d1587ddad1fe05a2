"""Circles through the returns of a stem's cross-section.

The fit is algebraic, with Taubin's constraint: nothing is linearised, so it needs no starting values and a short arc
does not shrink it. Reweighting by the true distances makes it robust, and sampling finds it among clutter.
"""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel

MIN_POINTS = 5
SECTORS = 24
TRIALS = 120
REWEIGHTINGS = 6
# A stem is solid: a return from inside a circle speaks against it more than one on its rim speaks for it.
INSIDE_PENALTY = 1.5


@dataclass(frozen=True)
class Circle:
    """A fitted circle, and the evidence for it."""

    x: float
    y: float
    radius_m: float
    radius_sigma_m: float  # from the scatter of the returns alone
    centre_sigma_m: float
    oval_gain: float  # error of the radius for each metre that the section is out of round; 0 when seen all round
    rms_m: float  # of the returns on the rim
    arc: float  # share of the circumference that has returns
    on_rim: int  # returns within the tolerance of the rim
    inside: int  # returns deeper inside than that
    beside: int  # returns outside it, by up to two more tolerances


def fit_circle(xy: Floats, tolerance_m: float = 0.02, start: tuple[float, float, float] | None = None) -> Circle | None:
    """The circle through most of `xy` (n, 2), refined from `start` (x, y, radius) or from a fit to all of them.

    `tolerance_m` is how far from the rim a return of the stem may lie. None when the points define no circle.
    """
    xy = np.ascontiguousarray(xy, np.float64)
    if len(xy) < MIN_POINTS:
        return None
    x, y, radius = start or _algebraic(xy, np.ones(len(xy)))
    x, y, radius = _reweighted(xy, float(x), float(y), float(radius), float(tolerance_m))
    if not math.isfinite(radius):
        return None
    evidence = _evidence(xy, x, y, radius, float(tolerance_m))
    # Scatter adds twice its variance to the mean squared distance from the centre.
    circle = Circle(x, y, math.sqrt(max(radius**2 - 2 * evidence[3] ** 2, radius**2 / 2)), *evidence)
    return circle if circle.on_rim >= MIN_POINTS and math.isfinite(circle.radius_sigma_m) else None


def find_circle(
    xy: Floats,
    tolerance_m: float,
    radii_m: tuple[float, float],
    near: tuple[float, float] = (0.0, 0.0),
    reach_m: float = math.inf,
) -> Circle | None:
    """The best hollow circle among clutter, with a radius within `radii_m` and its centre within `reach_m` of `near`.

    The same points in the same order always give the same circle.
    """
    xy = np.ascontiguousarray(xy, np.float64)
    if len(xy) < MIN_POINTS:
        return None
    start = _sampled(xy, *map(float, (tolerance_m, *radii_m, *near, reach_m)))
    circle = fit_circle(xy, tolerance_m, start) if math.isfinite(start[2]) else None
    return circle if circle and radii_m[0] <= circle.radius_m <= radii_m[1] else None


@kernel
def _algebraic(xy: Floats, weights: Floats) -> tuple[float, float, float]:
    """Weighted Taubin fit: the smallest eigenvector of the covariance of x, y and their scaled squared norm."""
    total = mx = my = 0.0
    for i in range(len(xy)):
        total += weights[i]
        mx += weights[i] * xy[i, 0]
        my += weights[i] * xy[i, 1]
    mx, my = mx / total, my / total
    xx = yy = cross = xz = yz = zz = 0.0
    for i in range(len(xy)):
        x, y, w = xy[i, 0] - mx, xy[i, 1] - my, weights[i] / total
        z = x * x + y * y
        xx, yy, cross = xx + w * x * x, yy + w * y * y, cross + w * x * y
        xz, yz, zz = xz + w * x * z, yz + w * y * z, zz + w * z * z
    spread = xx + yy
    scale = 2 * math.sqrt(spread)
    xz, yz, zz = xz / scale, yz / scale, (zz - spread * spread) / (scale * scale)
    ceiling = 0.999999 * (spread - math.hypot(xx - yy, 2 * cross)) / 2  # the eigenvalue lies below that of x and y
    value = u = v = 0.0
    for _ in range(8):
        det = (xx - value) * (yy - value) - cross * cross
        u, v = ((yy - value) * xz - cross * yz) / det, ((xx - value) * yz - cross * xz) / det
        value = min(value + (zz - value - u * xz - v * yz) / (1 + u * u + v * v), (value + ceiling) / 2)
    u, v = u * scale / 2, v * scale / 2
    return mx + u, my + v, math.sqrt(u * u + v * v + spread)


@kernel
def _reweighted(xy: Floats, x: float, y: float, radius: float, tolerance: float) -> tuple[float, float, float]:
    """Refit with Tukey's weights, whose reach narrows to one and a half tolerances."""
    weights = np.empty(len(xy))
    for step in range(REWEIGHTINGS):
        reach = tolerance * (2.0 if step == 0 else 1.5)
        for i in range(len(xy)):
            miss = (math.sqrt((xy[i, 0] - x) ** 2 + (xy[i, 1] - y) ** 2) - radius) / reach
            weights[i] = (1 - miss * miss) ** 2 if abs(miss) < 1 else 0.0
        x, y, radius = _algebraic(xy, weights)
    return x, y, radius


@kernel
def _sampled(
    xy: Floats, tolerance: float, least: float, most: float, near_x: float, near_y: float, reach: float
) -> tuple[float, float, float]:
    """The circle through three of the points that has most points on its rim and fewest inside."""
    count, state = len(xy), 12345
    stride = 1 + count // 300
    best, found = 0.0, (math.nan, math.nan, math.nan)
    for _ in range(TRIALS):
        first = state * 48271 % 2147483647  # Lehmer's generator
        second = first * 48271 % 2147483647
        state = second * 48271 % 2147483647
        ox, oy = xy[first % count, 0], xy[first % count, 1]
        ax, ay = xy[second % count, 0] - ox, xy[second % count, 1] - oy
        bx, by = xy[state % count, 0] - ox, xy[state % count, 1] - oy
        a, b, det = ax * ax + ay * ay, bx * bx + by * by, 2 * (ax * by - ay * bx)
        u, v = (by * a - ay * b) / det, (ax * b - bx * a) / det
        x, y, radius = ox + u, oy + v, math.sqrt(u * u + v * v)
        if not (least <= radius <= most and math.hypot(x - near_x, y - near_y) <= reach):
            continue
        score = 0.0
        for i in range(0, count, stride):
            miss = (math.sqrt((xy[i, 0] - x) ** 2 + (xy[i, 1] - y) ** 2) - radius) / tolerance
            score += -INSIDE_PENALTY if miss < -1.5 else max(1 - miss * miss, 0.0)
        if score > best:
            best, found = score, (x, y, radius)
    return found


@kernel
def _evidence(
    xy: Floats, x: float, y: float, radius: float, tolerance: float
) -> tuple[float, float, float, float, float, int, int, int]:
    """The fields of `Circle` after its radius."""
    n = inside = beside = seen = 0
    c = s = cc = cs = ccc = ccs = css = sss = squares = 0.0
    for i in range(len(xy)):
        dx, dy = xy[i, 0] - x, xy[i, 1] - y
        distance = math.sqrt(dx * dx + dy * dy) + 1e-12
        miss = distance - radius
        if miss < -tolerance:
            inside += 1
        elif miss <= tolerance:
            dx, dy = dx / distance, dy / distance
            n, squares = n + 1, squares + miss * miss
            c, s, cc, cs = c + dx, s + dy, cc + dx * dx, cs + dx * dy
            ccc, ccs, css, sss = ccc + dx * dx * dx, ccs + dx * dx * dy, css + dx * dy * dy, sss + dy * dy * dy
            seen |= 1 << int((math.atan2(dy, dx) / (2 * math.pi) + 0.5) * SECTORS) % SECTORS
        elif miss <= 3 * tolerance:
            beside += 1
    sectors = 0
    for sector in range(SECTORS):
        sectors += (seen >> sector) & 1
    # The radius's row of the inverse normal matrix, for residuals whose gradient is (cos, sin, 1).
    ss = n - cc
    det = cc * ss - cs * cs
    u, v = (ss * c - cs * s) / det, (cc * s - cs * c) / det
    weight = n - u * c - v * s
    variance = squares / max(n - 3, 1)
    by_cos = (cc - ss - u * (ccc - css) - v * (ccs - sss)) / weight
    by_sin = 2 * (cs - u * ccs - v * css) / weight
    centre = math.sqrt(variance * (n / det + (u * u + v * v) / weight))
    gain = math.sqrt((by_cos * by_cos + by_sin * by_sin) / 2)
    return math.sqrt(variance / weight), centre, gain, math.sqrt(variance), sectors / SECTORS, n, inside, beside
