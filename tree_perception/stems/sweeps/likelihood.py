"""How likely a return is, given a stem's sections and the lidar's beam, as normal equations for both.

A return tells two things. Its ray's offset to the side, which range noise does not touch, is spread evenly between two
blurred edges. Its depth is that of the bark, averaged over the beam's footprint. It may also be a twig's.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import inlined, kernel
from tree_perception.sensors.lidar import beam
from tree_perception.stems.shape import CHANNEL, HIGHEST_M, LEAST_RADIUS_M, OUTLINED, RAY
from tree_perception.stems.sweeps.rays import NEAR_M

SECTION_M = 0.5
SECTIONS = round(HIGHEST_M / SECTION_M)
HEIGHTS_M = (np.arange(SECTIONS) + 0.5) * SECTION_M
# A stem's terms: each section's centre and radius; the ovality; by how much its own bark moves the outline and the
# depth, and bends the front; and the variance that its roughness adds.
X, Y, RADIUS = 0, SECTIONS, 2 * SECTIONS
OVAL_C, OVAL_S, OUTLINE, DEPTH, BULGE, ROUGH = range(3 * SECTIONS, 3 * SECTIONS + 6)
TERMS = ROUGH + 1
# Counts for each section: returns, those that are the stem's, and those well inside it.
ALL, ON, INSIDE = range(3)

_LOGISTIC = math.sqrt(3) / math.pi  # a logistic distribution's scale over its deviation
_INSIDE_SIGMAS = 2.5
_ROUGH_RETURNS = 250  # are enough while a fit is still far off
_LEAST_WEIGHT = 0.01
_CORE_BLURS = 2.0  # nearer an edge than this, a depth depends on how the lidar times a split pulse
_OFFSET_STEP, _MOST_OFFSET, _WIDTH_STEP, _MOST_WIDTH = 0.02, 2.0, 0.03, 0.9  # of the table of fronts, in radii


class Sums(NamedTuple):
    """Normal equations over a stem's terms and then the beams' values, and what else its returns give."""

    normal: Floats  # (stems, n, n)
    slope: Floats  # (stems, n)
    counts: Floats  # (stems, SECTIONS, 3)
    rings: Floats  # (stems, 2, channels): weighted range errors, and their weights


@cache
def fronts() -> Floats:
    """For a unit circle, by a Gaussian beam's offset and deviation: mean and variance of the depth that it lights."""
    offsets = np.arange(0, _MOST_OFFSET + 2 * _OFFSET_STEP, _OFFSET_STEP)[:, None, None]
    widths = np.maximum(np.arange(0, _MOST_WIDTH + 2 * _WIDTH_STEP, _WIDTH_STEP), 0.01)[:, None]
    turns = (np.arange(200) + 0.5) * np.pi / 200
    exponents, depths = -0.5 * ((np.cos(turns) - offsets) / widths) ** 2, np.sin(turns)
    lit = np.exp(np.maximum(exponents - exponents.max(axis=2, keepdims=True), -50)) * depths
    mean, square = (lit @ depths**power / lit.sum(axis=2) for power in (1, 2))
    return np.stack([mean, square - mean**2], axis=2)


@inlined
def _front(table: Floats, offset: float, width: float) -> tuple[float, float, float, float]:
    """From `fronts`: the mean, its slopes by offset and by width, and the variance."""
    u, v = min(abs(offset), _MOST_OFFSET) / _OFFSET_STEP, min(width, _MOST_WIDTH) / _WIDTH_STEP
    i, j = int(u), int(v)
    u, v = u - i, v - j
    by_offset = (1 - v) * (table[i + 1, j, 0] - table[i, j, 0]) + v * (table[i + 1, j + 1, 0] - table[i, j + 1, 0])
    by_width = (1 - u) * (table[i, j + 1, 0] - table[i, j, 0]) + u * (table[i + 1, j + 1, 0] - table[i + 1, j, 0])
    mean = table[i, j, 0] + v * (table[i, j + 1, 0] - table[i, j, 0]) + u * by_offset
    return mean, math.copysign(by_offset, -offset) / _OFFSET_STEP, by_width / _WIDTH_STEP, table[i, j + 1, 1]


@inlined
def _add(
    normal: Floats, slope: Floats, columns: tuple[int, ...], row: tuple[float, ...], information: float, score: float
) -> None:
    """One observation, whose slopes by the terms in `columns` are `row`."""
    for a in range(len(columns)):
        first, weighted = np.uint64(columns[a]), information * row[a]
        slope[first] += score * row[a]
        for b in range(len(columns)):
            normal[first, np.uint64(columns[b])] += weighted * row[b]


@inlined
def _between(terms: Floats, first: int, upper: float) -> float:
    return float(terms[first] + upper * (terms[first + 1] - terms[first]))


@inlined
def _outline(aside: float, half: float, scale: float) -> tuple[float, float, float, float]:
    """Offsets spread evenly between edges at `-half` and `half`, each blurred by a logistic distribution of `scale`.

    Returns the density at `aside`, and the slopes of its logarithm by `half`, by `scale` and by the outline's middle.
    """
    to_left, to_right = (half - aside) / scale, (half + aside) / scale
    left, right = math.exp(-max(to_left, -30.0)), math.exp(-max(to_right, -30.0))
    both = min(left * right, 0.99)
    overlap = 2 * both / (1 - both)
    left, right = left / (1 + left), right / (1 + right)  # the chances of lying beyond each edge
    density = (1 - left) * (1 - right) * (1 - both) / (2 * half)
    by_scale = -(to_left * left + to_right * right + overlap * half / scale) / scale
    return density, (left + right + overlap) / scale - 1 / half, by_scale, (left - right) / scale


@inlined
def _add_return(
    normal: Floats, slope: Floats, counts: Floats, rings: Floats, terms: Floats, clutter: Floats, values: Floats,
    ring_biases: Floats, table: Floats, returns: Floats, n: int, ground: float, slack: float,
) -> None:  # fmt: skip
    height = max(returns[n, 2] - ground, 0.0)
    section = min(int(height / SECTION_M), SECTIONS - 1)
    k = min(max(int(height / SECTION_M - 0.5), 0), SECTIONS - 2)
    upper = min(max(height / SECTION_M - 0.5 - k, 0.0), 1.0)
    lower = 1 - upper
    radius = max(_between(terms, RADIUS + k, upper), LEAST_RADIUS_M)
    x, y = returns[n, 0] - _between(terms, X + k, upper), returns[n, 1] - _between(terms, Y + k, upper)

    ring = int(returns[n, CHANNEL])
    lidar = beam.FIRST_LIDAR + ring // beam.RINGS * beam.TERMS
    level = math.sqrt(returns[n, RAY] ** 2 + returns[n, RAY + 1] ** 2) + 1e-9
    reach = math.sqrt(level * level + returns[n, RAY + 2] ** 2)
    ux, uy, flat = returns[n, RAY] / level, returns[n, RAY + 1] / level, level / reach
    cos2, sin2 = ux * ux - uy * uy, 2 * ux * uy
    longer, askew = terms[OVAL_C] * cos2 + terms[OVAL_S] * sin2, terms[OVAL_S] * cos2 - terms[OVAL_C] * sin2
    bending = (height * height / (2 * radius)) ** 2  # a beam's deflection for each unit of strain, squared
    swaying = values[beam.SWAY] * bending + terms[ROUGH] + slack * slack

    aside = y * ux - x * uy
    own_blur = values[lidar + beam.BLUR] + values[lidar + beam.BLUR_SLOPE] * reach * reach
    blur = math.sqrt(own_blur + swaying)
    scale = _LOGISTIC * blur
    half = radius - longer + terms[OUTLINE] + values[lidar + beam.EDGE] + values[lidar + beam.EDGE_SLOPE] * reach
    half = max(half, LEAST_RADIUS_M)
    across, by_half, by_scale, by_middle = _outline(aside, half, scale)

    footprint = math.sqrt(values[lidar + beam.FOOTPRINT] ** 2 * own_blur + swaying)
    footprint_rate = values[lidar + beam.FOOTPRINT] * own_blur / footprint
    offset, width = aside / max(radius - longer, LEAST_RADIUS_M), footprint / radius
    front, by_offset, by_width, spread = _front(table, offset, width)
    spread = _front(table, offset, max(width, blur / radius))[3]
    skew, bulge = -2 * min(max(offset, -1.0), 1.0), min(offset * offset, 1.0)
    bias = flat * (values[lidar + beam.BIAS] + values[lidar + beam.BIAS_SLOPE] * reach + ring_biases[ring])
    depth = (radius + longer) * front + skew * askew + bulge * terms[BULGE] + terms[DEPTH]
    miss = bias - x * ux - y * uy - depth
    noise = values[lidar + beam.NOISE] + values[lidar + beam.NOISE_SLOPE] * reach * reach
    variance = flat * flat * noise + swaying + spread * radius * radius
    density = (1 - clutter[section]) * across * math.exp(-0.5 * miss * miss / variance) / math.sqrt(math.tau * variance)
    on = density / (density + clutter[section] / (math.pi * (radius + NEAR_M) ** 2))
    counts[section, ALL] += 1
    counts[section, ON] += on
    counts[section, INSIDE] += abs(offset) < 0.8 and miss < -_INSIDE_SIGMAS * math.sqrt(variance)
    if on < 0.02:
        return

    # Fisher scoring. The outline's half-width and its scale err together, and so share the first observation.
    sway, first = TERMS + beam.SWAY, TERMS + lidar
    edged = on * max(returns[n, OUTLINED], _LEAST_WEIGHT)
    sharpness, rate = edged / (scale * (2 * half + 3 * scale)), _LOGISTIC / (2 * blur)
    _add(
        normal, slope,
        (RADIUS + k, RADIUS + k + 1, OVAL_C, OVAL_S, OUTLINE, ROUGH, sway, first + beam.EDGE, first + beam.EDGE_SLOPE,
         first + beam.BLUR, first + beam.BLUR_SLOPE),
        (lower, upper, -cos2, -sin2, 1.0, rate, rate * bending, 1.0, reach, rate, rate * reach * reach),
        sharpness, edged * by_half,
    )  # fmt: skip
    _add(
        normal, slope, (ROUGH, sway, first + beam.BLUR, first + beam.BLUR_SLOPE),
        (rate, rate * bending, rate, rate * reach * reach), 2.3 * sharpness, edged * (by_scale - by_half),
    )  # fmt: skip
    axis = (X + k, X + k + 1, Y + k, Y + k + 1)
    _add(normal, slope, axis, (-uy * lower, -uy * upper, ux * lower, ux * upper), sharpness, edged * by_middle)
    # Rays are even in angle, and so lie further apart at a stem that is further off.
    _add(normal, slope, axis, (ux * lower, ux * upper, uy * lower, uy * upper), 0.0, edged / level)

    core = on * (_LEAST_WEIGHT + 1 / (1 + math.exp(2 * (_CORE_BLURS - (radius - abs(aside)) / blur))))
    by_x, by_y = by_offset * uy - ux, -by_offset * ux - uy
    by_radius, by_longer = front - offset * by_offset - width * by_width, front + offset * by_offset
    _add(
        normal, slope,
        (X + k, X + k + 1, Y + k, Y + k + 1, RADIUS + k, RADIUS + k + 1, OVAL_C, OVAL_S, DEPTH, BULGE,
         first + beam.BIAS, first + beam.BIAS_SLOPE, first + beam.FOOTPRINT),
        (by_x * lower, by_x * upper, by_y * lower, by_y * upper, by_radius * lower, by_radius * upper,
         by_longer * cos2 - skew * sin2, by_longer * sin2 + skew * cos2, 1.0, bulge, -flat, -level,
         by_width * footprint_rate),
        core / variance, core * miss / variance,
    )  # fmt: skip
    _add(
        normal, slope, (ROUGH, sway, first + beam.NOISE, first + beam.NOISE_SLOPE),
        (1.0, bending, flat * flat, level * level),
        on / (2 * variance**2), on * (miss * miss - variance) / (2 * variance**2),
    )  # fmt: skip
    rings[0, ring] -= on * miss * flat / variance
    rings[1, ring] += on * flat * flat / variance


@kernel
def _sums(
    terms: Floats, clutter: Floats, values: Floats, ring_biases: Floats, table: Floats, returns: Floats, kept: Ints,
    stems: Ints, grounds: Floats, slacks: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:  # fmt: skip
    size = TERMS + len(values)
    normal, slope = np.zeros((len(stems), size, size)), np.zeros((len(stems), size))
    counts, rings = np.zeros((len(stems), SECTIONS, 3)), np.zeros((len(stems), 2, len(ring_biases)))
    for k in range(len(stems)):
        own = (normal[k], slope[k], counts[k], rings[k], terms[k], clutter[k])
        sample = returns[stems[k]]
        for n in range(0, kept[stems[k]], 1 + (kept[stems[k]] // _ROUGH_RETURNS if slacks[k] else 0)):
            _add_return(*own, values, ring_biases, table, sample, n, grounds[k], slacks[k])
    return normal, slope, counts, rings


def sums(
    terms: Floats, clutter: Floats, beams: beam.Beams, returns: Floats, kept: Ints, stems: Ints, grounds: Floats,
    slacks_m: Floats,
) -> Sums:  # fmt: skip
    """One pass over the `kept` `returns` of each of `stems`, whose `terms` are (stems, TERMS).

    `clutter` is each section's share of returns that are not the stem's, `grounds` the height of the ground in the
    returns' frame, and `slacks_m` how far off the terms may still be.
    """
    lidars = (beams.values, beams.ring_biases_m, fronts())
    return Sums(*_sums(terms, clutter, *lidars, returns, kept, stems, grounds, slacks_m))
