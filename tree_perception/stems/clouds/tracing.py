"""Follows a candidate up and down, section by section, into a whole stem."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.clouds.lines import drawn_on
from tree_perception.stems.clouds.plot import Candidate, Plot
from tree_perception.stems.clouds.sections import Gauge, Section, first_section, next_section

SECTION_M = 0.5
LOWEST_SECTION_M = 0.3
FINEST_TOLERANCE_M = 0.012
TOLERANCE_SPACINGS = 0.35
COARSEST_TOLERANCE_M = 0.05
TOLERANCE_SCATTERS, TOLERANCE_MISFITS = 2.0, 2.5
LONGEST_GAP_M = 4.0  # hidden behind other trees or in foliage
GATE_M, GATE_PER_M = 0.03, 0.05  # how far a stem may leave its line, and more for each metre unseen
TAPER_PER_M = 0.005  # of the radius, in metres
BUTT_SWELL = 1.06
LOCAL_SECTIONS = 6
SLOPE_PRIOR_M2 = 0.1
STRAIGHT_LENGTH_M = 5.0  # of the end of an axis, which gives the direction beyond it
FAR_M = 1000.0
LEAST_SECTIONS, MANY_SECTIONS = 3, 8
LEAST_EVIDENCE = 45  # returns on the rims, less those that stray inside or beside them
CLEAN_STRAY_SHARE = 0.3
ALL_ROUND_ARC = 0.7
WELL_GAUGED_SCATTER = 0.45  # of the tolerance; returns spread evenly through it give 0.58
LEAST_SHARE_OF_UNSEEN_BUTT = 0.3  # a stem that is first seen 10 m up must be measured along 3 m


@dataclass(frozen=True)
class Stem:
    """An axis from the ground up, and the sections measured along it, if any."""

    axis: Floats  # (n, 3) m, rising, two points or more
    ground_z: float
    sections: tuple[Section, ...] = ()
    gauge: Gauge | None = None
    limbs: tuple["Stem", ...] = ()  # that were traced, with the limbs of those

    def at(self, z: Floats | float) -> Floats:
        """The axis (m, 3) at each level `z`. Beyond its ends it runs straight on."""
        z = np.atleast_1d(z)
        places, (xs, ys, zs) = np.empty((len(z), 3)), self._drawn_on
        places[:, 0], places[:, 1], places[:, 2] = np.interp(z, zs, xs), np.interp(z, zs, ys), z
        return places

    @cached_property
    def _drawn_on(self) -> Floats:
        """Rows of x, y and z: the axis, drawn on straight at both ends further than any tree reaches."""
        ends = [self.axis[k] + side * FAR_M * np.append(self.end_slopes[k], 1) for k, side in ((0, -1), (-1, 1))]
        return np.ascontiguousarray(np.vstack([ends[0], self.axis, ends[1]]).T)

    def radius_at(self, z: Floats | float) -> Floats:
        """The measured radius at each level `z`; zero for a stem without sections."""
        if not self.sections:
            return np.zeros(np.size(z))
        return np.interp(np.atleast_1d(z), self.axis[:, 2], self._radii_m)

    @cached_property
    def _radii_m(self) -> Floats:
        return np.array([section.radius_m for section in self.sections])

    @cached_property
    def position(self) -> Floats:
        """The centre (3,) at breast height."""
        return self.at(self.ground_z + BREAST_HEIGHT_M)[0]

    @cached_property
    def end_slopes(self) -> tuple[Floats, Floats]:
        """The slope (2,) of the lowest and of the highest metres; the more of them, the further down the ground is."""
        z, length = self.axis[:, 2], max(STRAIGHT_LENGTH_M, 2 * (self.axis[0, 2] - self.ground_z))
        lowest, highest = z <= max(z[0] + length, z[1]), z >= min(z[-1] - 2 * STRAIGHT_LENGTH_M, z[-2])
        return _line(self.axis[lowest], np.zeros(2))[1], _line(self.axis[highest], np.zeros(2))[1]


def gauges(plot: Plot) -> list[Gauge]:
    """The gauge for a scan's spacing and scatter, then that for a stem that is far from the scanner, or rough."""
    spacing_m, least = plot.spacing_m, TOLERANCE_SCATTERS * plot.profile.scatter_m
    tolerance = min(max(FINEST_TOLERANCE_M, TOLERANCE_SPACINGS * spacing_m), COARSEST_TOLERANCE_M)
    length = SECTION_M * min(max(round(10 * spacing_m / SECTION_M), 1), 4)
    wider = min(2.2 * tolerance, 1.4 * COARSEST_TOLERANCE_M)
    return [Gauge(max(tolerance, least), length), Gauge(max(wider, 1.2 * least), length + SECTION_M)]


def trace_stem(plot: Plot, candidate: Candidate, settings: SurveySettings) -> Stem | None:
    """The stem that a candidate is part of. None if too few sections agree, unless the candidate is certain."""
    best, tried, thickest_m = None, gauges(plot), settings.usual_dbh_m
    if candidate.rough:
        return _traced(plot, candidate, tried[-1], thickest_m / 2)
    if candidate.misfit_m is not None:
        thickest_m, own_m = settings.max_dbh_m, TOLERANCE_MISFITS * candidate.misfit_m
        if own_m > 1.5 * tried[0].tolerance_m:  # a finer gauge would follow one lobe of the stem
            tried = [Gauge(own_m, tried[0].length_m), *tried]
        tried.append(Gauge(max(1.6 * own_m, tried[-1].tolerance_m), tried[0].length_m))
    for gauge in tried:
        stem = _traced(plot, candidate, gauge, thickest_m / 2)
        if stem and (best is None or _measured_m(stem) > 1.5 * _measured_m(best)):
            best = stem
        if best and _is_well_gauged(best):
            break
    if best:
        return _remeasured(plot, best)
    if not candidate.certain:
        return None
    axis = np.array([candidate.at(candidate.centre[2] + side * candidate.length_m / 2) for side in (-1, 1)])
    axis = drawn_on(plot, axis, Stem(axis, _ground_under(plot, axis)).position)
    return Stem(axis, _ground_under(plot, axis))


def _traced(plot: Plot, candidate: Candidate, gauge: Gauge, most_m: float) -> Stem | None:
    tries = min(max(round(candidate.length_m / gauge.length_m), 1), 4)
    for share in sorted((np.arange(tries) + 0.5) / tries - 0.5, key=abs):
        start = first_section(plot, candidate, candidate.centre[2] + share * candidate.length_m, gauge, most_m)
        if start is None:
            continue
        section, slope = start
        floor = plot.ground_z(*section.centre[:2]) + LOWEST_SECTION_M
        below = _followed(plot, [section], slope, -gauge.length_m, floor, gauge)
        sections = _followed(plot, below[::-1], slope, gauge.length_m, floor, gauge)
        if _is_convincing(sections):
            axis = np.array([section.centre for section in sections])
            stem = Stem(axis, _ground_under(plot, axis), tuple(sections), gauge)
            if _measured_m(stem) >= LEAST_SHARE_OF_UNSEEN_BUTT * (axis[0, 2] - stem.ground_z):
                return stem
    return None


def _followed(
    plot: Plot, sections: list[Section], slope: Floats, step_m: float, floor_z: float, gauge: Gauge
) -> list[Section]:
    """`sections`, and those that go on from the last of them in steps of `step_m`."""
    sections = list(sections)
    while True:
        recent = sections[-LOCAL_SECTIONS:]
        mean, slope = _line(np.array([section.centre for section in recent]), slope)
        way = np.array([slope[0], slope[1], 1.0])
        radii = sorted(section.radius_m for section in recent[-3:])
        last = recent[-1].centre
        last = (last + mean + (last[2] - mean[2]) * way) / 2
        # A lone section earns little trust: sought far and wide, some circle always turns up.
        longest = min(LONGEST_GAP_M * (2 if step_m < 0 else 1), (len(sections) + 1) * abs(step_m))
        for steps in range(1, int(max(longest / abs(step_m), 2)) + 1):
            rise = steps * step_m
            if last[2] + rise < floor_z:
                return sections
            radius = max(radii[len(radii) // 2] - TAPER_PER_M * rise, radii[0] / 2)
            gate = GATE_M + min(GATE_PER_M * abs(rise), 0.15) + gauge.tolerance_m
            if found := next_section(plot, last + rise * way, slope, radius, gate, gauge):
                sections.append(found)
                break
        else:
            return sections


def _remeasured(plot: Plot, stem: Stem) -> Stem:
    """Sections at even heights that include breast height, each square to the axis as it is now known."""
    assert stem.gauge
    step = stem.gauge.length_m
    first = BREAST_HEIGHT_M - step * math.floor((BREAST_HEIGHT_M - LOWEST_SECTION_M) / step + 1e-6)
    levels = np.arange(stem.ground_z + first, stem.axis[-1, 2] + step, step)
    slopes = (stem.at(levels + 2 * step) - stem.at(levels - 2 * step))[:, :2] / (4 * step)
    radii = np.median([stem.radius_at(levels + shift) for shift in (-step, 0, step)], axis=0)
    radii *= np.where(levels - stem.ground_z < SECTION_M, BUTT_SWELL, 1)
    gate = GATE_M + 2 * stem.gauge.tolerance_m
    found = [
        next_section(plot, centre, slope, radius, gate, stem.gauge)
        for centre, slope, radius in zip(stem.at(levels), slopes, radii.tolist(), strict=True)
    ]
    sections = tuple(section for section in found if section)
    if len(sections) < max(LEAST_SECTIONS, 0.6 * len(stem.sections)):
        return stem
    return Stem(np.array([section.centre for section in sections]), stem.ground_z, sections, stem.gauge)


def _is_convincing(sections: list[Section]) -> bool:
    """In foliage a few circles always line up. So few must be clean, or go nearly all the way round."""
    on_rim = sum(section.circle.on_rim for section in sections)
    stray = sum(section.circle.inside + section.circle.beside for section in sections)
    if len(sections) < LEAST_SECTIONS or on_rim - stray < LEAST_EVIDENCE:
        return False
    if stray <= CLEAN_STRAY_SHARE * on_rim or len(sections) >= MANY_SECTIONS:
        return True
    return bool(np.median([section.circle.arc for section in sections]) >= ALL_ROUND_ARC)


def _is_well_gauged(stem: Stem) -> bool:
    """Whether the tolerance holds the scatter of the returns, and the sections are enough."""
    assert stem.gauge
    scatter = np.median([s.circle.rms_m / stem.gauge.tolerance_at(s.radius_m) for s in stem.sections])
    return bool(scatter < WELL_GAUGED_SCATTER) and len(stem.sections) >= 2 * LEAST_SECTIONS


def _measured_m(stem: Stem) -> float:
    return len(stem.sections) * stem.gauge.length_m if stem.gauge else 0.0


def _ground_under(plot: Plot, axis: Floats) -> float:
    ground = plot.ground_z(*axis[0, :2])
    return plot.ground_z(*Stem(axis, ground).at(ground)[0, :2])


def _line(points: Floats, prior_slope: Floats) -> tuple[Floats, Floats]:
    """The mean (3,) of `points` (n, 3) and their slope (2,), which stays near the prior while they span little."""
    mean = np.add.reduce(points) / len(points)
    offsets = points - mean
    rises = offsets[:, 2]
    return mean, (rises @ offsets[:, :2] + SLOPE_PRIOR_M2 * prior_slope) / (rises @ rises + SLOPE_PRIOR_M2)
