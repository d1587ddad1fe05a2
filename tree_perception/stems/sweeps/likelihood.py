"""How likely a return is, given a stem's sections and the lidar's beam, as normal equations for both.

A return tells two things. Its ray's offset to the side, which range noise does not touch, is spread evenly between two
blurred edges. Its depth is that of the bark, averaged over the beam's footprint. It may also be a twig's.
"""

import math
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tree_perception.core.algebra import COLUMNS, PADDED, add_products, exponential, put, take, whole_vectors
from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel, step
from tree_perception.sensors.lidar import beam
from tree_perception.stems.shape import CHANNEL, HIGHEST_M, LEAST_RADIUS_M, OUTLINED, RAY
from tree_perception.stems.sweeps.rays import NEAR_M

SECTION_M = 0.5
SECTIONS = round(HIGHEST_M / SECTION_M)
HEIGHTS_M = (np.arange(SECTIONS) + 0.5) * SECTION_M
# A stem's terms: each section's centre and radius; the ovality; by how much its own bark moves the outline and the
# depth, and bends the front; the variance that its roughness adds, and that stubs add to its edges alone; and how much
# more than the stand it sways.
X, Y, RADIUS = 0, SECTIONS, 2 * SECTIONS
OVAL_C, OVAL_S, OUTLINE, DEPTH, BULGE, ROUGH, FRAYED, OWN_SWAY = range(3 * SECTIONS, 3 * SECTIONS + 8)
TERMS = OWN_SWAY + 1
# Counts for each section: returns, those that are the stem's, and those well inside it.
ALL, ON, INSIDE = range(3)

_LOGISTIC = math.sqrt(3) / math.pi  # a logistic distribution's scale over its deviation
_INSIDE_SIGMAS = 2.5
_LEAST_WEIGHT = 0.01
_CORE_BLURS = 2.0  # nearer an edge than this, a depth depends on how the lidar times a split pulse
_OFFSET_STEP, _MOST_OFFSET, _WIDTH_STEP, _MOST_WIDTH = 0.02, 2.0, 0.03, 0.9  # of the table of fronts, in radii

# A block holds returns of one lidar between the same two sections. Its rows: the returns, with what is expected of
# them; what is looked up in `fronts`, and what that gives; and what each return adds to the counts and rings.
_X, _Y, _HEIGHT, _RAY_X, _RAY_Y, _RAY_Z, _OUTLINED, _RING_BIAS, _CLUTTER = range(9)
_OFFSET, _WIDTH, _BLURRED, _FRONT, _BY_OFFSET, _BY_WIDTH, _SPREAD = range(9, 16)
_ON, _INSIDE, _RING_MISS, _RING_WEIGHT = range(16, 20)
# Then five observations, each with its slopes by these terms, as they are for the lowest section and the first lidar.
_SWAY, _LIDAR = TERMS + beam.SWAY, TERMS + beam.FIRST_LIDAR
_AXIS, _BLURS = (X, X + 1, Y, Y + 1), (ROUGH, _SWAY, _LIDAR + beam.BLUR, _LIDAR + beam.BLUR_SLOPE)
_OBSERVED = (
    (*_AXIS, RADIUS, RADIUS + 1, OVAL_C, OVAL_S, OUTLINE, _LIDAR + beam.EDGE, _LIDAR + beam.EDGE_SLOPE, *_BLURS),
    _BLURS,
    _AXIS,
    (*_AXIS, RADIUS, RADIUS + 1, OVAL_C, OVAL_S, DEPTH, BULGE, _LIDAR + beam.BIAS, _LIDAR + beam.BIAS_SLOPE,
     _LIDAR + beam.FOOTPRINT),
    (ROUGH, _SWAY, _LIDAR + beam.NOISE, _LIDAR + beam.NOISE_SLOPE),
)  # fmt: skip
_FIRSTS = tuple(accumulate((len(terms) + 1 for terms in _OBSERVED), initial=_RING_WEIGHT + 1))
_HALF_WIDTH, _SCALE, _MIDDLE, _RANGE, _SCATTER, _ROWS = _FIRSTS
_TERM_OF_ROW = np.concatenate([np.zeros(_HALF_WIDTH, int), *([*terms, 0] for terms in _OBSERVED)])
_LARGEST = max(map(len, _OBSERVED)) + 1


class _Run(NamedTuple):
    """What the returns of a block share."""

    k: int  # the section below them
    lower: tuple[float, ...]  # its x, y and radius
    upper: tuple[float, ...]
    stem: tuple[float, ...]  # the terms from OVAL_C to FRAYED
    lidar: tuple[float, ...]  # its values
    sway: float
    slack: float


class _Aim(NamedTuple):
    """How a ray meets its section."""

    upper: float  # the weight of the section above
    radius: float
    along: float  # from the axis to the return, the way of the ray
    aside: float
    ux: float
    uy: float
    level: float  # length of the ray
    reach: float
    longer: float  # by which the radius along the ray exceeds the mean
    bending: float  # a beam's deflection for each unit of strain, squared
    swaying: float  # variance of the bark's place
    blur: float
    footprint_rate: float  # the slope of the footprint by its term
    offset: float  # in radii
    width: float  # of the footprint, in radii


class Sums(NamedTuple):
    """Normal equations over a stem's terms and then the beams' values, and what else its returns give."""

    normal: Floats  # (stems, n, n)
    slope: Floats  # (stems, n)
    counts: Floats  # (stems, SECTIONS, 3)
    rings: Floats  # (stems, 2, channels): weighted range errors, and their weights


@cache
def fronts() -> Floats:
    """For a unit circle, by a Gaussian beam's offset and deviation: mean and variance of the depth that it lights."""
    offsets = np.arange(0, _MOST_OFFSET + 2 * _OFFSET_STEP, _OFFSET_STEP)[:, None]
    widths = np.maximum(np.arange(0, _MOST_WIDTH + 2 * _WIDTH_STEP, _WIDTH_STEP), 0.01)
    turns = (np.arange(200) + 0.5) * np.pi / 200
    squares, moments = (np.cos(turns) - offsets) ** 2, np.sin(turns)[:, None] ** np.array([1, 2, 3])
    exponents = -0.5 * (squares - squares.min(axis=1, keepdims=True))
    sums = np.stack([np.exp(np.maximum(exponents / width**2, -50)) @ moments for width in widths], axis=1)
    mean, square = sums[..., 1] / sums[..., 0], sums[..., 2] / sums[..., 0]
    return np.stack([mean, square - mean**2], axis=2)


@step
def _front(table: Floats, offset: float, width: float) -> tuple[float, float, float, float]:
    """From `fronts`: the mean, its slopes by offset and by width, and the variance."""
    u, v = min(abs(offset), _MOST_OFFSET) / _OFFSET_STEP, min(width, _MOST_WIDTH) / _WIDTH_STEP
    i, j = int(u), int(v)
    u, v = u - i, v - j
    by_offset = (1 - v) * (table[i + 1, j, 0] - table[i, j, 0]) + v * (table[i + 1, j + 1, 0] - table[i, j + 1, 0])
    by_width = (1 - u) * (table[i, j + 1, 0] - table[i, j, 0]) + u * (table[i + 1, j + 1, 0] - table[i + 1, j, 0])
    mean = table[i, j, 0] + v * (table[i, j + 1, 0] - table[i, j, 0]) + u * by_offset
    return mean, math.copysign(by_offset, -offset) / _OFFSET_STEP, by_width / _WIDTH_STEP, table[i, j + 1, 1]


@step
def _outline(aside: float, half: float, scale: float) -> tuple[float, float, float, float]:
    """Offsets spread evenly between edges at `-half` and `half`, each blurred by a logistic distribution of `scale`.

    Returns the density at `aside`, and the slopes of its logarithm by `half`, by `scale` and by the outline's middle.
    """
    to_left, to_right = (half - aside) / scale, (half + aside) / scale
    left, right = exponential(-to_left), exponential(-to_right)
    both = min(left * right, 0.99)
    overlap = 2 * both / (1 - both)
    left, right = left / (1 + left), right / (1 + right)  # the chances of lying beyond each edge
    density = (1 - left) * (1 - right) * (1 - both) / (2 * half)
    by_scale = -(to_left * left + to_right * right + overlap * half / scale) / scale
    return density, (left + right + overlap) / scale - 1 / half, by_scale, (left - right) / scale


@step
def _aim(block: Floats, n: int, run: _Run) -> _Aim:
    height, lidar = take(block, _HEIGHT, n), run.lidar
    upper = min(max(height / SECTION_M - 0.5 - run.k, 0.0), 1.0)
    x = take(block, _X, n) - run.lower[0] - upper * (run.upper[0] - run.lower[0])
    y = take(block, _Y, n) - run.lower[1] - upper * (run.upper[1] - run.lower[1])
    radius = max(run.lower[2] + upper * (run.upper[2] - run.lower[2]), LEAST_RADIUS_M)
    ray_x, ray_y = take(block, _RAY_X, n), take(block, _RAY_Y, n)
    level = math.sqrt(ray_x * ray_x + ray_y * ray_y) + 1e-9
    reach, ux, uy = math.sqrt(level * level + take(block, _RAY_Z, n) ** 2), ray_x / level, ray_y / level
    oval_c, oval_s, _, _, _, rough, frayed = run.stem
    longer, aside = oval_c * (ux * ux - uy * uy) + oval_s * 2 * ux * uy, y * ux - x * uy
    bending = (height * height / (2 * radius)) ** 2
    swaying = run.sway * bending + rough + run.slack * run.slack
    own_blur = lidar[beam.BLUR] + lidar[beam.BLUR_SLOPE] * reach * reach
    footprint = math.sqrt(lidar[beam.FOOTPRINT] ** 2 * own_blur + swaying)
    return _Aim(
        upper, radius, x * ux + y * uy, aside, ux, uy, level, reach, longer, bending, swaying,
        math.sqrt(own_blur + swaying + frayed), lidar[beam.FOOTPRINT] * own_blur / footprint,
        aside / max(radius - longer, LEAST_RADIUS_M), footprint / radius,
    )  # fmt: skip


@step
def _observe(block: Floats, n: int, run: _Run) -> None:
    """Fill a return's column, whose fronts have been looked up."""
    upper, radius, along, aside, ux, uy, level, reach, longer, bending, swaying, blur, footprint_rate, offset, width = (
        _aim(block, n, run)
    )
    (oval_c, oval_s, outline, own_depth, own_bulge, _, _), lidar = run.stem, run.lidar
    lower, flat, cos2, sin2, scale = 1 - upper, level / reach, ux * ux - uy * uy, 2 * ux * uy, _LOGISTIC * blur
    half = max(radius - longer + outline + lidar[beam.EDGE] + lidar[beam.EDGE_SLOPE] * reach, LEAST_RADIUS_M)
    across, by_half, by_scale, by_middle = _outline(aside, half, scale)

    front, by_offset, by_width = take(block, _FRONT, n), take(block, _BY_OFFSET, n), take(block, _BY_WIDTH, n)
    skew, bulge = -2 * min(max(offset, -1.0), 1.0), min(offset * offset, 1.0)
    distance = level - along  # of the axis: a bias that grew with the return's own range could shrink its noise
    bias = flat * (lidar[beam.BIAS] + take(block, _RING_BIAS, n)) + lidar[beam.BIAS_SLOPE] * distance
    depth = (radius + longer) * front + skew * (oval_s * cos2 - oval_c * sin2) + bulge * own_bulge + own_depth
    miss, noise = bias - along - depth, lidar[beam.NOISE] + lidar[beam.NOISE_SLOPE] * reach * reach
    variance = flat * flat * noise + swaying + take(block, _SPREAD, n) * radius * radius
    sigma, clutter = math.sqrt(variance), take(block, _CLUTTER, n)
    density = (1 - clutter) * across * exponential(-0.5 * miss * miss / variance) / (math.sqrt(math.tau) * sigma)
    on = density / (density + clutter / (math.pi * (radius + NEAR_M) ** 2))
    put(block, _ON, n, (on, 1.0 * ((abs(offset) < 0.8) & (miss < -_INSIDE_SIGMAS * sigma))), 1.0)
    on *= on >= 0.02
    put(block, _RING_MISS, n, (-miss, flat), on * flat / variance)

    # Fisher scoring. The outline's half-width and its scale err together, and so share the first observation.
    edged, dullness = on * max(take(block, _OUTLINED, n), _LEAST_WEIGHT), scale * (2 * half + 3 * scale)
    root, rate = math.sqrt(edged / dullness), _LOGISTIC / (2 * blur)
    blurs = (rate, rate * bending, rate, rate * reach * reach)
    # An outline shows angles: its width against its distance, and the bearing of its middle.
    nearer_x, nearer_y = -ux * half / level, -uy * half / level
    widths = (nearer_x * lower, nearer_x * upper, nearer_y * lower, nearer_y * upper, lower, upper, -cos2, -sin2)
    put(block, _HALF_WIDTH, n, widths, root)
    put(block, _HALF_WIDTH + len(widths), n, (1.0, 1.0, reach, *blurs, by_half * dullness), root)
    put(block, _SCALE, n, (*blurs, (by_scale - by_half) * dullness / 2.3), math.sqrt(2.3) * root)
    left_x, left_y = -uy + ux * aside / level, ux + uy * aside / level
    put(block, _MIDDLE, n, (left_x * lower, left_x * upper, left_y * lower, left_y * upper, by_middle * dullness), root)

    core = on * (_LEAST_WEIGHT + 1 / (1 + exponential(2 * (_CORE_BLURS - (radius - abs(aside)) / blur))))
    by_x, by_y = by_offset * uy - ux, -by_offset * ux - uy
    by_radius, by_longer = front - offset * by_offset - width * by_width, front + offset * by_offset
    slopes = (
        by_x * lower, by_x * upper, by_y * lower, by_y * upper, by_radius * lower, by_radius * upper,
        by_longer * cos2 - skew * sin2, by_longer * sin2 + skew * cos2, 1.0, bulge, -flat, -distance,
        by_width * footprint_rate, miss,
    )  # fmt: skip
    put(block, _RANGE, n, slopes, math.sqrt(core) / sigma)
    scatter = (1.0, bending, flat * flat, level * level, miss * miss - variance)
    put(block, _SCATTER, n, scatter, math.sqrt(on / 2) / variance)


@step
def _fill(block: Floats, count: int, run: _Run, table: Floats) -> None:
    """Three loops, since the one that looks things up cannot be vectorised."""
    for n in range(count):
        aim = _aim(block, n, run)
        put(block, _OFFSET, n, (aim.offset, aim.width, max(aim.width, aim.blur / aim.radius)), 1.0)
    for n in range(count):
        front, by_offset, by_width, _ = _front(table, take(block, _OFFSET, n), take(block, _WIDTH, n))
        spread = _front(table, take(block, _OFFSET, n), take(block, _BLURRED, n))[3]
        put(block, _FRONT, n, (front, by_offset, by_width, spread), 1.0)
    for n in range(count):
        _observe(block, n, run)


@step
def _shared(terms: Floats, k: int, values: Floats, lidar: int, slack: float) -> _Run:
    first = beam.FIRST_LIDAR + lidar * beam.TERMS
    return _Run(
        k, (terms[X + k], terms[Y + k], terms[RADIUS + k]), (terms[X + k + 1], terms[Y + k + 1], terms[RADIUS + k + 1]),
        (terms[OVAL_C], terms[OVAL_S], terms[OUTLINE], terms[DEPTH], terms[BULGE], terms[ROUGH], terms[FRAYED]),
        (values[first], values[first + 1], values[first + 2], values[first + 3], values[first + 4], values[first + 5],
         values[first + 6], values[first + 7], values[first + 8]),
        max(values[beam.SWAY] + terms[OWN_SWAY], 0.0), slack,
    )  # fmt: skip


@step
def _sort(returns: Floats, kept: int, stride: int, ground: float, runs: Ints, lengths: Ints) -> None:
    """List the returns of each lidar and pair of sections in a row of `runs`."""
    for run in range(len(lengths)):
        lengths[run] = 0
    for n in range(0, kept, stride):
        k = min(max(int((returns[n, 2] - ground) / SECTION_M - 0.5), 0), SECTIONS - 2)
        run = int(returns[n, CHANNEL]) // beam.RINGS * SECTIONS + k
        runs[run, lengths[run]] = n
        lengths[run] += 1


@step
def _gather(block: Floats, returns: Floats, rows: Ints, ground: float, clutter: Floats, ring_biases: Floats) -> None:
    """The columns up to `whole_vectors` repeat the last return, as pure clutter."""
    for n in range(whole_vectors(len(rows))):
        row = rows[min(n, len(rows) - 1)]
        height = max(returns[row, 2] - ground, 0.0)
        block[_X, n], block[_Y, n], block[_HEIGHT, n] = returns[row, 0], returns[row, 1], height
        for axis in range(3):
            block[_RAY_X + axis, n] = returns[row, RAY + axis]
        block[_OUTLINED, n], block[_RING_BIAS, n] = returns[row, OUTLINED], ring_biases[int(returns[row, CHANNEL])]
        block[_CLUTTER, n] = clutter[min(int(height / SECTION_M), SECTIONS - 1)] if n < len(rows) else 1.0


@step
def _tally(block: Floats, returns: Floats, rows: Ints, counts: Floats, rings: Floats) -> None:
    for n in range(len(rows)):
        section, ring = min(int(block[_HEIGHT, n] / SECTION_M), SECTIONS - 1), int(returns[rows[n], CHANNEL])
        counts[section, ALL] += 1
        counts[section, ON] += block[_ON, n]
        counts[section, INSIDE] += block[_INSIDE, n]
        rings[0, ring] += block[_RING_MISS, n]
        rings[1, ring] += block[_RING_WEIGHT, n]


@step
def _list_terms(k: int, lidar: int, terms: Ints) -> None:
    """The term of each row of a block, for section `k` and a lidar."""
    for row in range(_ROWS):
        term = int(_TERM_OF_ROW[row])
        terms[row] = term + (k if term < OVAL_C else lidar * beam.TERMS if term >= _LIDAR else 0)


@step
def _add(block: Floats, count: int, terms: Ints, products: Floats, normal: Floats, slope: Floats) -> None:
    for observation in range(len(_FIRSTS) - 1):
        first = _FIRSTS[observation]
        size, own = _FIRSTS[observation + 1] - first - 1, terms[first:]
        for a in range(_LARGEST):
            for b in range(_LARGEST):
                products[a, b] = 0.0
        add_products(block, first, size + 1, count, products)
        for a in range(size):
            slope[own[a]] += products[a, size]
            for b in range(size):
                normal[own[a], own[b]] += products[a, b]


@step
def _add_alike(normal: Floats, slope: Floats, own: int, shared: int) -> None:
    """A stem's `own` term is added to a `shared` one wherever that is used, and so has the same slopes."""
    slope[own] += slope[shared]
    for a in range(len(slope)):
        normal[own, a] += normal[shared, a]
    for a in range(len(slope)):
        normal[a, own] += normal[a, shared]


@kernel
def _sums(
    terms: Floats, clutter: Floats, values: Floats, ring_biases: Floats, table: Floats, returns: Floats, starts: Ints,
    kept: Ints, strides: Ints, grounds: Floats, slacks: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:  # fmt: skip
    size, lidars = TERMS + len(values), len(values) // beam.TERMS
    normal, slope = np.empty((len(kept), size, size)), np.zeros((len(kept), size))
    counts, rings = np.zeros((len(kept), SECTIONS, 3)), np.zeros((len(kept), 2, len(ring_biases)))
    block, products = np.empty((_ROWS, PADDED), np.float32), np.empty((_LARGEST, _LARGEST))
    runs, lengths = np.empty((lidars * SECTIONS, kept.max()), np.uint32), np.empty(lidars * SECTIONS, np.int64)
    row_terms = np.empty((len(runs), _ROWS), np.uint32)
    for run in range(len(runs)):
        _list_terms(run % SECTIONS, run // SECTIONS, row_terms[run])
    for s in range(len(kept)):
        sample = returns[starts[s] : starts[s] + kept[s]]
        normal[s] = 0.0  # now, so that it is in the cache
        _sort(sample, kept[s], strides[s], grounds[s], runs, lengths)
        for run in range(len(runs)):
            lidar, k = divmod(run, SECTIONS)
            for first in range(0, lengths[run], COLUMNS):
                rows = runs[run, first : min(first + COLUMNS, lengths[run])]
                _gather(block, sample, rows, grounds[s], clutter[s], ring_biases)
                _fill(block, whole_vectors(len(rows)), _shared(terms[s], k, values, lidar, slacks[s]), table)
                _tally(block, sample, rows, counts[s], rings[s])
                _add(block, whole_vectors(len(rows)), row_terms[run], products, normal[s], slope[s])
        _add_alike(normal[s], slope[s], OWN_SWAY, _SWAY)
        for lidar in range(lidars):
            _add_alike(normal[s], slope[s], FRAYED, _LIDAR + lidar * beam.TERMS + beam.BLUR)
    return normal, slope, counts, rings


def sums(
    terms: Floats, clutter: Floats, beams: beam.Beams, returns: Floats, starts: Ints, kept: Ints, strides: Ints,
    grounds: Floats, slacks_m: Floats,
) -> Sums:  # fmt: skip
    """One pass, in `strides`, over each stem's `kept` rows of `returns`, which begin at its `starts`.

    `terms` are (stems, TERMS). `clutter` is each section's share of returns that are not the stem's, `grounds` the
    height of the ground in the returns' frame, and `slacks_m` how far off the terms may still be.
    """
    lidars = (beams.values, beams.ring_biases_m, fronts())
    return Sums(*_sums(terms, clutter, *lidars, returns, starts, kept, strides, grounds, slacks_m))
