"""Level offsets between two planarized surveys, block by block, by correlating their vegetation.

Places and offsets are complex numbers, x + iy. An offset is what must be added to the later survey.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tree_perception.core.arrays import Complexes, Floats
from tree_perception.survey.lattice import Lattice

VEGETATION_M = 1.0  # above the ground

_MOST_BLOCKS = 25

_BLOCK_M, _LEAST_BLOCK_M = 24.0, 8.0
_PIXEL_M = 0.2
_LAYERS_M = np.arange(VEGETATION_M, 42.0, 2.0)
_BAND_M = (0.15, 1.0)  # the correlation keeps detail between these two blurs: stems and branches, not whole crowns
_LEAST_PEAK = 6.0  # standard deviations of the correlation

_CROWN_BLOCK_M, _CROWN_PIXEL_M = 64.0, 0.5
_CROWN_BAND_M = (0.7, 3.0)
_LEAST_CROWN_PEAK = 4.0
_RIVAL = 0.8  # of the highest peak: with a second one this high, as planted rows give, either may be right


@dataclass(frozen=True)
class Offsets:
    """One for each block whose correlation has a clear peak."""

    centres: Complexes  # in the later survey
    shifts: Complexes

    @classmethod
    def of(cls, blocks: list[tuple[complex, complex | None]], about: complex = 0) -> "Offsets":
        """From each block's centre in the earlier survey, and how far its offset is from `about`, if it has one."""
        clear = [(centre - about - rest, about + rest) for centre, rest in blocks if rest is not None]
        centres, shifts = np.array(clear, complex).reshape(-1, 2).T
        return cls(centres, shifts)


@dataclass(frozen=True)
class _Block:
    earlier: Floats  # (n, 3)
    later: Floats  # (m, 3) with a margin as wide as the largest shift
    corner: Floats  # (2,) of that margin
    side_m: float

    @property
    def centre(self) -> complex:
        return complex(*self.earlier[:, :2].mean(axis=0, dtype=float))


def branch_offsets(before: Floats, after: Floats, max_shift_m: float, about: complex = 0) -> Offsets:
    """From stems and branches, in slices at equal heights. Exact, but in sparse or grown crowns many are by chance.

    They are looked for within `max_shift_m` of the offset `about`.
    """
    before, after = (cloud[(cloud[:, 2] >= _LAYERS_M[0]) & (cloud[:, 2] < _LAYERS_M[-1])] for cloud in (before, after))
    if not len(before) or not len(after):
        return Offsets.of([])
    extent_m = min(np.ptp(points[:, axis]) for points in (before, after) for axis in (0, 1))
    blocks = _blocks(before, after, float(np.clip(extent_m / 2, _LEAST_BLOCK_M, _BLOCK_M)), max_shift_m, about)
    return Offsets.of([(block.centre, _branch_offset(block, max_shift_m)) for block in blocks], about)


def crown_offsets(before: Floats, after: Floats, max_shift_m: float, about: complex = 0) -> tuple[Offsets, Offsets]:
    """From the canopy's height, which outlasts growth and shows at one return/m²: of each block, and of all as one."""
    centres, correlations = [], []
    for block in _blocks(before, after, _CROWN_BLOCK_M, max_shift_m, about):
        earlier, later = (np.fft.rfft2(_crowns(points, block)) for points in (block.earlier, block.later))
        centres.append(block.centre)
        correlations.append(np.fft.fftshift(np.fft.irfft2(earlier * later.conj())))
    each = [(centre, _crown_offset(one, max_shift_m)) for centre, one in zip(centres, correlations, strict=True)]
    whole = [(complex(np.mean(centres)), _crown_offset(np.sum(correlations, axis=0), max_shift_m))] if centres else []
    return Offsets.of(each, about), Offsets.of(whole, about)


def _blocks(before: Floats, after: Floats, side_m: float, max_shift_m: float, about: complex) -> Iterator[_Block]:
    """Blocks spread over the part where both surveys have vegetation, with the later one moved by `about`."""
    if about:
        after = after + np.array([about.real, about.imag, 0], after.dtype)
    lattice = Lattice.over(before, side_m)
    cells = [lattice.cells(points) for points in (before, after)]
    earlier, later = (
        np.bincount(cell[points[:, 2] >= VEGETATION_M] + 1, minlength=np.prod(lattice.shape) + 1)[1:]
        for cell, points in zip(cells, (before, after), strict=True)
    )
    counts = np.minimum(earlier, later)
    filled, reach_m = np.flatnonzero(counts > counts.max() / 20), side_m / 2 + max_shift_m
    for block in filled[:: len(filled) // (_MOST_BLOCKS + 1) + 1]:
        centre = lattice.centres()[block]
        strip = after[abs(after[:, 0] - centre[0].item()) < reach_m]
        near = strip[abs(strip[:, 1] - centre[1].item()) < reach_m]
        yield _Block(before[cells[0] == block], near, centre - reach_m, 2 * reach_m)


def _branch_offset(block: _Block, max_shift_m: float) -> complex | None:
    size = _pixels(block.side_m, _PIXEL_M)
    cross = (_spectra(block.earlier, block.corner, size) * _spectra(block.later, block.corner, size).conj()).sum(axis=0)
    waves = (2 * np.pi) ** 2 * (np.fft.fftfreq(size, _PIXEL_M)[:, None] ** 2 + np.fft.rfftfreq(size, _PIXEL_M) ** 2)
    band = np.exp(-waves * _BAND_M[0] ** 2 / 2) - np.exp(-waves * _BAND_M[1] ** 2 / 2)
    correlation = np.fft.fftshift(np.fft.irfft2(cross * band, (size, size)))
    return _peak(_window(correlation, max_shift_m / _PIXEL_M), _LEAST_PEAK * correlation.std(), _PIXEL_M)


def _spectra(points: Floats, corner: Floats, size: int) -> Complexes:
    """The Fourier transform of each layer's occupied pixels: unlike counts, these are alike for any scanner."""
    occupied = np.zeros((len(_LAYERS_M) - 1, size, size), np.float32)
    columns, rows = np.clip((points[:, :2] - corner) / _PIXEL_M, 0, size - 1).astype(int).T
    occupied[_LAYERS_M.searchsorted(points[:, 2], "right") - 1, rows, columns] = 1
    spectra = np.zeros((len(occupied), size, size // 2 + 1), np.complex64)
    used = occupied.any(axis=(1, 2))
    spectra[used] = np.fft.rfft2(occupied[used])
    return spectra


def _crowns(points: Floats, block: _Block) -> Floats:
    """The canopy's height over its surroundings. It is 0 where nothing was seen, so a survey's edge is no feature."""
    size = _pixels(block.side_m, _CROWN_PIXEL_M)
    heights = Lattice(block.corner, _CROWN_PIXEL_M, (size, size)).highest(points)
    seen, heights = np.isfinite(heights).astype(np.float32), np.where(heights >= VEGETATION_M, heights, 0)
    (near, near_weight), (far, far_weight) = (
        [ndimage.gaussian_filter(layer, blur_m / _CROWN_PIXEL_M, mode="constant") for layer in (heights, seen)]
        for blur_m in _CROWN_BAND_M
    )
    return near - near_weight * far / np.maximum(far_weight, 1e-6)


def _crown_offset(correlation: Floats, max_shift_m: float) -> complex | None:
    window = _window(correlation, max_shift_m / _CROWN_PIXEL_M)
    if ndimage.label(window > _RIVAL * window.max())[1] > 1:
        return None
    return _peak(window, _LEAST_CROWN_PEAK * correlation.std(), _CROWN_PIXEL_M)


def _pixels(side_m: float, pixel_m: float) -> int:
    return 16 * (int(side_m / pixel_m) // 16 + 1)


def _window(correlation: Floats, reach: float) -> Floats:
    """The square of shifts up to `reach` pixels, and a rim."""
    first = max(len(correlation) // 2 - int(reach) - 2, 1)
    return correlation[first : 1 - first or None, first : 1 - first or None]


def _peak(window: Floats, least: float, pixel_m: float) -> complex | None:
    """The place of the highest value, between pixels, if it is over `least` and not on the rim."""
    row, column = (int(at) for at in np.unravel_index(window.argmax(), window.shape))
    if window.max() <= least or min(row, column) == 0 or max(row, column) == len(window) - 1:
        return None
    y, x = (
        at - len(window) // 2 + (after - before) / (4 * top - 2 * before - 2 * after)
        for at, (before, top, after) in (
            (row, window[row - 1 : row + 2, column]),
            (column, window[row, column - 1 : column + 2]),
        )
    )
    return complex(x, y) * pixel_m
