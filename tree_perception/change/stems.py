"""Stems among changed points.

Principal components tell stem points from crown points (Pietrzyk and Lindenbergh, section 3.3). Inside a spruce they
fail, so lines are then tried through those points and through the lowest ones. A line gains, layer by layer, the log
of how much likelier a return on it is with a stem than from the foliage around it.
"""

import heapq
import math

import numpy as np

from tree_perception.change.axis import STEM_REACH_M, Axis, Columns, fit_line
from tree_perception.change.distance import search_tree
from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.voxels import Voxels
from tree_perception.survey.lattice import Lattice

_VOXEL_M = 0.3  # means over voxels this large make a line of a stem, however densely it was scanned
_PCA_NEIGHBOURS = 8
_LEAST_LINEARITY = 0.7  # share of the largest eigenvalue
_LEAST_UPRIGHTNESS = 0.87  # cosine of its eigenvector's lean
_SEED_HEIGHT_M = 4.0

_PIXEL_M, _LAYER_M, _LAYERS = 0.125, 0.5, 32  # a stem is taken to be straight for these 16 m
_STEM_PIXELS, _FOLIAGE_PIXELS = 3, 15  # widths of the line, and of its surroundings
_CLUMP_PIXELS, _STEM_IN_CLUMP = 9, 0.2  # a stem alone fills this share of so wide a square; a tuft of foliage more
_DENSER = 1.5  # than its surroundings, for a spot to count as hit
_STEM_HIT = 0.55  # the chance that a stem gives a return in a layer
_GAIN_STEPS = 16  # gains are stored as whole sixteenths
_LEAST_GAIN, _LEAST_SEED_GAIN = 11.0, 0.5
_BESIDE_M, _GAIN_BESIDE = 2.0, 15.0  # this near a clearer stem, its branches can line up by chance: more is asked
_USUAL_SLOPE, _STEEPEST_SLOPE, _SLOPE_STEP = 0.05, 0.3, 0.02
_SAME_STEM_M = 0.45
_DAMPING_M2 = 0.3


def stem_points(points: Floats) -> Mask:
    """Which of `points` (n, 3) lie on an upright line with their neighbours."""
    around = points[search_tree(points).query(points, np.arange(min(_PCA_NEIGHBOURS, len(points))) + 1)[1]]
    around = around - around.mean(axis=1, keepdims=True)
    moments = around.transpose(0, 2, 1) @ around
    totals = np.trace(moments, axis1=1, axis2=2)
    on_stem = moments[:, 2, 2] > _LEAST_LINEARITY * _LEAST_UPRIGHTNESS**2 * totals  # implied by the test, and quicker
    values, vectors = np.linalg.eigh(moments[on_stem])
    linear = values[:, 2] > _LEAST_LINEARITY * totals[on_stem]
    on_stem[on_stem] = linear & (abs(vectors[:, 2, 2]) > _LEAST_UPRIGHTNESS)
    return on_stem


def find_stems(points: Floats) -> list[Axis]:
    """The stems in planarized `points` (n, 3), the clearest first, each as high as it shows."""
    points = points[points[:, 2] < _LAYERS * _LAYER_M]
    if len(points) < _PCA_NEIGHBOURS:
        return []
    field, columns = _Gains(points), Columns(points)
    seeds = Voxels(points, _VOXEL_M).means(points)
    seeds = seeds[(stem_points(seeds) | (seeds[:, 2] < _SEED_HEIGHT_M)) & (field.at(seeds) > _LEAST_SEED_GAIN)]
    queue = [(-gain, k) for k, gain in enumerate(field.best_lines(seeds)[:, 0].tolist()) if gain >= _LEAST_GAIN]
    heapq.heapify(queue)
    stems: list[Axis] = []
    while queue:
        queued_gain, k = heapq.heappop(queue)
        if field.at(seeds[k : k + 1])[0] <= 0:
            continue
        gain, *slope, low_m, high_m = field.best_lines(seeds[k : k + 1])[0].tolist()
        if gain >= -queued_gain:  # no clearer stem has taken any of its returns since
            rough = Axis(seeds[k, :2] - np.multiply(slope, seeds[k, 2]), np.array(slope), high_m, (low_m, high_m))
            if gain >= _GAIN_BESIDE or all(stem.gaps(seeds[k : k + 1]) > _BESIDE_M for stem in stems):
                stems.append(_fitted(rough, columns, field))
                field.clear(stems[-1])
        elif gain >= _LEAST_GAIN:
            heapq.heappush(queue, (-gain, k))
    return stems


class _Gains:
    """What a line gains or loses by passing through each voxel."""

    def __init__(self, points: Floats) -> None:
        self._lattice = lattice = Lattice.over(points, _PIXEL_M)
        self._gains = np.full((_LAYERS, *lattice.shape), _GAIN_STEPS * math.log(1 - _STEM_HIT), np.int8)
        windows = _Windows(lattice.shape)
        cells, layers = windows.numbered(lattice.cells(points)), points[:, 2] // _LAYER_M
        for layer, gains in enumerate(self._gains):
            returns, counts = np.unique(cells[layers == layer], return_counts=True)
            filled = windows.around(returns, _STEM_PIXELS)
            on_line, around = (windows.means(returns, counts, filled, w) for w in (_STEM_PIXELS, _FOLIAGE_PIXELS))
            hit = filled[on_line > _DENSER * around]
            chance, clump = windows.means(hit, 1, hit, _FOLIAGE_PIXELS), windows.means(filled, 1, hit, _CLUMP_PIXELS)
            chance = np.maximum(chance, (clump - _STEM_IN_CLUMP) / (1 - _STEM_IN_CLUMP))
            gains[windows.rows_and_columns(hit)] = _GAIN_STEPS * np.log(1 - _STEM_HIT + _STEM_HIT / chance)
        steps = np.arange(-_STEEPEST_SLOPE, _STEEPEST_SLOPE + _SLOPE_STEP / 2, _SLOPE_STEP)
        slopes = np.reshape(np.meshgrid(steps, steps), (2, -1)).T
        slopes = slopes[np.hypot(*slopes.T) <= _STEEPEST_SLOPE]
        self._slopes = np.column_stack([slopes, 2 * np.log1p((slopes**2).sum(axis=1) / _USUAL_SLOPE**2)])

    def at(self, points: Floats) -> Floats:
        layers = (points[:, 2] // _LAYER_M).astype(int)
        return self._gains.reshape(_LAYERS, -1)[layers, self._lattice.cells(points)] / _GAIN_STEPS

    def best_lines(self, seeds: Floats) -> Floats:
        """(n, 5) for each seed the best line's gain, slope in x and y, and lowest and highest height."""
        return _best_lines(self._gains, seeds - np.append(self._lattice.low, 0), self._slopes)

    def clear(self, stem: Axis) -> None:
        """Let no other line gain from this stem."""
        reach = round(_SAME_STEM_M / _PIXEL_M)
        pixels = ((stem.at((np.arange(_LAYERS) + 0.5) * _LAYER_M) - self._lattice.low) // _PIXEL_M).astype(int)
        for gains, pixel in zip(self._gains, pixels, strict=True):
            (west, south), (east, north) = np.maximum([pixel - reach, pixel + reach + 1], 0)
            gains[south:north, west:east] = np.minimum(gains[south:north, west:east], 0)


class _Windows:
    """Means over squares of pixels in a raster that is nearly empty. Pixels are numbered in it with a margin."""

    _MARGIN = _FOLIAGE_PIXELS // 2

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape, self._stride = shape, shape[1] + 2 * self._MARGIN
        self._sums = np.zeros((shape[0] + 2 * self._MARGIN) * self._stride, np.int32)

    def numbered(self, cells: Ints) -> Ints:
        """The pixels of a lattice's flat indices."""
        rows, columns = np.divmod(cells, self._shape[1])
        return (rows + self._MARGIN) * self._stride + columns + self._MARGIN

    def rows_and_columns(self, pixels: Ints) -> tuple[Ints, Ints]:
        return pixels // self._stride - self._MARGIN, pixels % self._stride - self._MARGIN

    def around(self, pixels: Ints, width: int) -> Ints:
        """Those of the raster that lie in a square around any of `pixels`."""
        steps = np.arange(width) - width // 2
        near = np.unique(pixels[:, None, None] + steps[:, None] * self._stride + steps)
        rows, columns = self.rows_and_columns(near)
        return near[(rows >= 0) & (rows < self._shape[0]) & (columns >= 0) & (columns < self._shape[1])]

    def means(self, pixels: Ints, values: Ints | int, centres: Ints, width: int) -> Floats:
        """In the square around each of `centres`, of a raster that has `values` in its distinct `pixels`."""
        steps = np.arange(width) - width // 2
        columns = pixels + steps[:, None] * self._stride
        for row in columns:
            self._sums[row] += values
        sums = self._sums[centres + steps[:, None]].sum(axis=0)
        self._sums[columns] = 0
        return sums / width**2


def _fitted(stem: Axis, columns: Columns, field: _Gains) -> Axis:
    """The line through the returns of a stem, among which those that stand out count most."""
    assert stem.stem_m
    low_m, high_m = stem.stem_m
    for _ in range(3):
        points = columns.points[columns.around(stem, STEM_REACH_M)]
        points = points[(points[:, 2] >= low_m) & (points[:, 2] <= high_m)]
        if len(points):
            weights = np.maximum(field.at(points), 0.1) ** 2
            stem = Axis(*fit_line(points, weights, _DAMPING_M2), high_m, (low_m, high_m))
    return stem


@kernel
def _best_lines(gains: Ints, seeds: Floats, slopes: Floats) -> Floats:
    """Try each of `slopes` (x, y, cost) through each seed, and keep the run of layers that gains most."""
    best = np.zeros((len(seeds), 5), np.float64)
    for k in range(len(seeds)):
        for s in range(len(slopes)):
            run, first = 0, 0
            needed = (best[k, 0] + slopes[s, 2]) * _GAIN_STEPS
            for layer in range(_LAYERS):
                rise = (layer + 0.5) * _LAYER_M - seeds[k, 2]
                x, y = (seeds[k, 0] + slopes[s, 0] * rise) / _PIXEL_M, (seeds[k, 1] + slopes[s, 1] * rise) / _PIXEL_M
                inside = 0 <= x < gains.shape[2] and 0 <= y < gains.shape[1]
                run += gains[layer, int(y), int(x)] if inside else -_GAIN_STEPS
                if run <= 0:
                    if rise > 0:
                        break  # the run must pass through the seed
                    run, first = 0, layer + 1
                elif run > needed and rise > -_LAYER_M:
                    needed = run
                    best[k, 0], best[k, 1], best[k, 2] = run / _GAIN_STEPS - slopes[s, 2], slopes[s, 0], slopes[s, 1]
                    best[k, 3], best[k, 4] = first * _LAYER_M, (layer + 1) * _LAYER_M
    return best
