"""One cross-section of a stem: its circle, and whether that circle is to be believed."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.compiled import kernel
from tree_perception.stems.circles import Circle, find_circle, fit_circle
from tree_perception.stems.clouds.plot import Candidate, Plot

LEAST_RETURNS = 9
LEAST_ARC = 0.2
MOST_INSIDE = 0.15  # of the returns on the rim
MOST_BESIDE = 0.45  # of their density
CLEAR_SHARE = 0.03
MOST_RELATIVE_SIGMA = 0.25
LEAST_HEIGHT_SPREAD = 0.13  # of the section's length; returns spread evenly give 0.29, a twig across it none
SMALLEST_RADIUS_M = 0.007
RADIUS_CHANGE, RADIUS_CHANGE_M = 0.15, 0.006  # from one section to the next
ROUNDNESS = 0.04  # of the radius, added to the scanner's own tolerance


@dataclass(frozen=True)
class Gauge:
    """How finely a stem can be measured."""

    tolerance_m: float  # how far from the rim a return of the stem may lie
    length_m: float  # of a section

    def tolerance_at(self, radius_m: float) -> float:
        return math.hypot(self.tolerance_m, ROUNDNESS * radius_m)


@dataclass(frozen=True)
class Section:
    """A circle in the plane square to the stem."""

    centre: Floats  # (3,) m
    circle: Circle

    @property
    def radius_m(self) -> float:
        return self.circle.radius_m


def first_section(plot: Plot, line: Candidate, z: float, gauge: Gauge, most_m: float) -> tuple[Section, Floats] | None:
    """A section of any radius up to `most_m` near a candidate's line, and the slope of the stem there."""
    centre, slope = line.at(z), line.slope
    returns = plot.along(centre, slope, line.reach_m, gauge.length_m)
    radii = (SMALLEST_RADIUS_M, min(most_m, 3 * line.reach_m))
    circle = find_circle(returns[:, :2], gauge.tolerance_m, radii) if len(returns) >= LEAST_RETURNS else None
    if circle is None or circle.inside > circle.on_rim:
        return None
    for _ in range(2):  # the candidate may have held only a part of the rim, and its line may be askew
        tolerance = gauge.tolerance_at(circle.radius_m)
        centre, slope = centre + np.array([circle.x, circle.y, 0]), slope + _tilt(returns, circle, tolerance)
        returns = plot.along(centre, slope, circle.radius_m + 5 * tolerance, gauge.length_m)
        circle = fit_circle(returns[:, :2], tolerance, (0, 0, circle.radius_m))
        if circle is None or not radii[0] <= circle.radius_m <= most_m:
            return None
    if not _is_stem(circle, returns, gauge):
        return None
    return Section(centre + np.array([circle.x, circle.y, 0]), circle), slope


def next_section(
    plot: Plot, centre: Floats, slope: Floats, radius_m: float, gate_m: float, gauge: Gauge
) -> Section | None:
    """The section of about `radius_m` whose centre lies within `gate_m` of the expected `centre` (3,)."""
    tolerance = gauge.tolerance_at(radius_m)
    change = RADIUS_CHANGE * radius_m + RADIUS_CHANGE_M
    returns = plot.along(centre, slope, radius_m + change + gate_m + 4 * tolerance, gauge.length_m)
    if len(returns) < LEAST_RETURNS:
        return None
    xy = np.ascontiguousarray(returns[:, :2])

    def accepted(circle: Circle | None) -> Section | None:
        if circle is None or math.hypot(circle.x, circle.y) > gate_m:
            return None
        if abs(circle.radius_m - radius_m) > change + min(circle.radius_sigma_m, change):
            return None
        if not _is_stem(circle, returns, gauge):
            return None
        circle = _whole_rim(circle, xy, tolerance)
        return Section(centre + np.array([circle.x, circle.y, 0]), circle)

    radii = (max(radius_m - 2 * change, SMALLEST_RADIUS_M), radius_m + 2 * change)
    return accepted(fit_circle(xy, tolerance, (0, 0, radius_m))) or accepted(
        find_circle(xy, tolerance, radii, reach_m=gate_m)
    )


def _whole_rim(circle: Circle, xy: Floats, tolerance_m: float) -> Circle:
    """A tight fit follows one side of an oval stem. Where the rest of the rim is all there is, take that in too."""
    if circle.inside + circle.beside <= CLEAR_SHARE * circle.on_rim or circle.arc < 0.5:
        return circle
    wider = fit_circle(xy, 2 * tolerance_m, (circle.x, circle.y, circle.radius_m))
    if wider is None or abs(wider.radius_m - circle.radius_m) > RADIUS_CHANGE * circle.radius_m:
        return circle
    return wider if wider.inside + wider.beside <= CLEAR_SHARE * wider.on_rim else circle


def is_hollow(circle: Circle, tolerance_m: float) -> bool:
    """Whether a circle is well defined, empty inside and stands clear of what is around it."""
    wider = min(1 + 2 * tolerance_m / circle.radius_m, 2)  # the ring beside the rim, than the rim
    return (
        circle.on_rim >= LEAST_RETURNS
        and circle.arc >= LEAST_ARC
        and circle.inside <= MOST_INSIDE * circle.on_rim
        and circle.beside <= MOST_BESIDE * wider * circle.on_rim
        and circle.radius_sigma_m <= MOST_RELATIVE_SIGMA * circle.radius_m
    )


def _is_stem(circle: Circle, returns: Floats, gauge: Gauge) -> bool:
    """Hollow, and upright through the section."""
    if not is_hollow(circle, gauge.tolerance_m):
        return False
    spread_m = _height_spread(returns, circle.x, circle.y, circle.radius_m, gauge.tolerance_at(circle.radius_m))
    return spread_m >= LEAST_HEIGHT_SPREAD * gauge.length_m


@kernel
def _height_spread(returns: Floats, x: float, y: float, radius: float, tolerance: float) -> float:
    """The deviation of the heights of the returns on a rim."""
    count = total = squares = 0.0
    for n in range(len(returns)):
        on = 1.0 * (abs(math.sqrt((returns[n, 0] - x) ** 2 + (returns[n, 1] - y) ** 2) - radius) <= tolerance)
        count, total, squares = count + on, total + on * returns[n, 2], squares + on * returns[n, 2] ** 2
    return math.sqrt(max(squares * count - total * total, 0.0)) / max(count, 1.0)


def _tilt(returns: Floats, circle: Circle, tolerance_m: float) -> Floats:
    """The change of slope (2,) that best explains how the returns miss the rim from bottom to top."""
    offsets = returns[:, :2] - (circle.x, circle.y)
    distances = np.hypot(offsets[:, 0], offsets[:, 1]) + 1e-9
    near = np.abs(distances - circle.radius_m) < 2 * tolerance_m
    normals = offsets[near] / distances[near, None]
    terms = np.column_stack([normals * returns[near, 2:], normals, np.ones(len(normals))])
    damping = np.diag([0.02, 0.02, 1e-3, 1e-3, 1e-3])
    return np.linalg.solve(terms.T @ terms + damping, terms.T @ (distances[near] - circle.radius_m))[:2]
