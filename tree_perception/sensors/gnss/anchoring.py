"""The place and heading of a map, from where the antenna was in it at each fix."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.sensors.gnss.clock import MOST_SIGMA_S, AntennaPath, Offset, find_offset
from tree_perception.sensors.gnss.errors import Complexes, Regression, regress

LEAST_FIXES = 10
MOST_HEADING_RAD = math.radians(5)  # deviation, beyond which the heading is not known
_FAR, _JUMP = 3.5, 4.0  # median misses from the fit, and from a fix's neighbours, that make it an outlier
_LEAST_MISS = 0.3  # of what is claimed, by which a fix may always be off
_STRETCH = 0.1  # by which the fixes' path may be longer or shorter than the lidar's, beyond chance
_FITTING_SHARE, _FLATTERY, _DRIFT = 0.75, 6.0, 0.02  # so many fixes miss by under so many claims, and share of the path
_LASTING = 0.3  # share of an error that no averaging removes

TOO_FEW = "GNSS has not placed the map: there are too few fixes."
TOO_SHORT = "GNSS has not placed the map: the path is too short to know its heading."
DISAGREES = "GNSS has not placed the map: the fixes do not follow the path that the lidar tracked."
OTHER_CLOCK = (
    "GNSS has not placed the map: the lidar's clock is not that of the fixes, and the path has yet to show the offset."
)


@dataclass(frozen=True)
class Anchoring:
    """An anchor, and what was learnt about the fixes on the way."""

    anchor: Anchor
    steady: Mask  # (n,) False for the fixes that jump
    sigmas_m: Floats  # (n,) of the east and the north of each fix
    wander_s: float
    clock: Offset
    moves: Floats  # (n, 3) from where the antenna was at each fix's stamp to where it was at the fix's true time


def fit_anchor(
    times_s: Floats,
    places: Floats,
    claimed_m: Floats,
    points: Floats,
    earlier: Anchor | None = None,
    lead_s: float | None = None,
) -> Anchoring | str:
    """The anchor that lays `points` (n, 3) of the map on `places`, or else why there is none.

    `places` are latitude, longitude and altitude, which may be NaN. An `earlier` anchor of the same map is refined.
    `lead_s` is how far the fixes' times lead the scans' as they arrive, if that shows another clock.
    """
    if len(np.unique(times_s)) < LEAST_FIXES:
        return TOO_FEW
    plane = earlier.plane if earlier else _plane_among(places)
    has_height = np.isfinite(places[:, 2])
    metres = plane.to_metres(np.column_stack([places[:, :2], np.where(has_height, places[:, 2], plane.altitude_m)]))
    seen, stamped, path = metres[:, :2] @ [1, 1j], points, AntennaPath(times_s, points)
    near, steady, misses_m = _inliers(seen, points[:, :2] @ [1, 1j], claimed_m)
    if (kept := near & steady).sum() < LEAST_FIXES:
        return TOO_FEW
    clock = find_offset(times_s[steady], seen[steady], claimed_m[steady], path, lead_s)
    if clock.sigma_s > MOST_SIGMA_S and (clock.ahead_s or lead_s is not None):
        return OTHER_CLOCK
    if clock.ahead_s:
        points, known = path.at(times_s - clock.ahead_s)
        if known.sum() >= LEAST_FIXES:
            near[known], steady[known], misses_m[known] = _inliers(
                seen[known], points[known, :2] @ [1, 1j], claimed_m[known]
            )
        steady &= known
        if (kept := near & steady).sum() < LEAST_FIXES:
            return OTHER_CLOCK
    driven = points[:, :2] @ [1, 1j]
    allowed_m = _FLATTERY * claimed_m + _DRIFT * math.hypot(*np.ptp(points[:, :2], axis=0))
    if np.mean(misses_m[steady] < allowed_m[steady]) < _FITTING_SHARE:
        return DISAGREES
    middle = driven[kept].mean()
    terms = np.column_stack([np.ones(len(driven)), driven - middle])
    fit = regress(times_s[kept], claimed_m[kept], terms[kept], seen[kept])
    sigma_rad = math.sqrt(fit.covariance[1, 1].real / 2)
    if abs(abs(fit.values[1]) - 1) > _STRETCH + 4 * sigma_rad:
        return DISAGREES
    if sigma_rad > MOST_HEADING_RAD:
        return TOO_SHORT
    sigmas_m = fit.scale * claimed_m
    lasting_m = _LASTING * float(np.quantile(sigmas_m[kept], 0.25))
    untimely_m = clock.sigma_s * abs(path.velocities(times_s[kept]).mean())
    level, covariance = _rigid(fit, middle, math.hypot(lasting_m, untimely_m))
    rises = (metres[:, 2] - points[:, 2])[kept & has_height]
    height_sigma_m = 2 * float(np.median(sigmas_m)) if len(rises) else None
    origin = np.append(level[:2], np.median(rises) if len(rises) else 0.0)
    anchor = Anchor(plane, origin, float(level[2]), covariance, height_sigma_m)
    anchor = _joined(anchor, earlier) if earlier else anchor
    return Anchoring(anchor, steady, sigmas_m, fit.wander_s, clock, points - stamped)


def _plane_among(places: Floats) -> TangentPlane:
    """At the fix of median latitude: a mean would follow wild fixes, and fail at the date line."""
    latitude, longitude, _ = places[np.argsort(places[:, 0])[len(places) // 2]].tolist()
    heights = places[np.isfinite(places[:, 2]), 2]
    return TangentPlane(latitude, longitude, float(np.median(heights)) if len(heights) else 0.0)


def _inliers(seen: Complexes, driven: Complexes, claimed_m: Floats) -> tuple[Mask, Mask, Floats]:
    """The fixes that lie near a robust fit, those that agree with the ones before and after them, and all misses."""
    half = len(seen) // 2
    pairs = np.concatenate([(seen[k:] - seen[:-k]) * (driven[k:] - driven[:-k]).conj() for k in (half, half // 2)])
    turn = _median(pairs / (abs(pairs) + 1e-9))
    for _ in range(3):
        misses = seen - turn / (abs(turn) + 1e-9) * driven
        misses = misses - _median(misses)
        kept = _within(abs(misses) / claimed_m, _FAR)
        weights = claimed_m[kept] ** -2
        turn = np.vdot((driven[kept] - np.average(driven[kept], weights=weights)) * weights, seen[kept])
    around = sliding_window_view(np.pad(misses, 2, "reflect"), 5)[:, [0, 1, 3, 4]]
    return kept, _within(abs(misses - _median(around)) / claimed_m, _JUMP), abs(misses)


def _median(values: Complexes) -> Any:
    return np.median(values.real, axis=-1) + 1j * np.median(values.imag, axis=-1)


def _within(misses: Floats, medians: float) -> Mask:
    return misses < max(medians * float(np.median(misses)), _LEAST_MISS)


def _rigid(fit: Regression, middle: complex, lasting_m: float) -> tuple[Floats, Floats]:
    """East and north of the map's origin and the heading, with their covariance, given that the map has no scale."""
    (place, turn), covariance = fit.values, fit.covariance
    pivot = -covariance[0, 1] / covariance[1, 1].real  # from `middle`: there, place and heading are independent
    variance = (covariance[0, 0].real - abs(pivot) ** 2 * covariance[1, 1].real) / 2 + lasting_m**2
    arm = turn / abs(turn) * (middle + pivot)
    origin = place + turn * pivot - arm
    lever = np.array([[1, 0, arm.imag], [0, 1, -arm.real], [0, 0, 1]])
    variances = np.diag([variance, variance, covariance[1, 1].real / 2])
    return np.array([origin.real, origin.imag, np.angle(turn)]), lever @ variances @ lever.T


def _joined(anchor: Anchor, earlier: Anchor) -> Anchor:
    """The weighted mean of two anchors on one plane."""
    gain = earlier.covariance @ np.linalg.inv(earlier.covariance + anchor.covariance)
    turn = math.remainder(anchor.heading_rad - earlier.heading_rad, math.tau)
    step = gain @ np.append(anchor.origin[:2] - earlier.origin[:2], turn)
    covariance, height = earlier.covariance - gain @ earlier.covariance, earlier if earlier.height_sigma_m else anchor
    origin, heading_rad = np.append(earlier.origin[:2] + step[:2], height.origin[2]), earlier.heading_rad + step[2]
    return Anchor(earlier.plane, origin, float(heading_rad), (covariance + covariance.T) / 2, height.height_sigma_m)
