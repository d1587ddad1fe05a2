"""How the later survey lies against the earlier one.

The level offset comes from the vegetation, by correlating slices at equal heights above each survey's own ground. The
vertical offset comes from the ground alone, since crowns grow.
"""

from dataclasses import dataclass, replace

import numpy as np

from tree_perception.change.rasters import Lattice
from tree_perception.core.arrays import Complexes, Floats
from tree_perception.ground.tin import Tin

_BLOCK_M, _LEAST_BLOCK_M = 24.0, 8.0  # each block gives one offset
_MOST_BLOCKS = 25
_PIXEL_M = 0.2
_LAYERS_M = np.arange(1.0, 42.0, 2.0)
_BAND_M = (0.15, 1.0)  # the correlation keeps detail between these two blurs: stems and branches, not whole crowns
_LEAST_PEAK = 6.0  # standard deviations of the correlation
_AGREEMENT_M = 0.25  # between a block's offset and the fitted motion
_LARGEST_TURN_RAD = 0.1
_SIGNIFICANT_M = 0.05  # a turn or a tilt is applied only if it moves the survey's typical point by this much
_GROUND_SAMPLES = 50_000


@dataclass(frozen=True)
class Alignment:
    """The motion that lays the later survey on the earlier one: a turn and a small tilt about `centre`, and a shift."""

    centre: Floats  # (3,) m, amid the vegetation, where the level offset was measured
    shift_m: Floats  # (3,)
    turn_rad: float = 0.0
    tilt: tuple[float, float] = (0.0, 0.0)  # metres up for each metre in x and in y
    blocks: int = 0  # that agree on the level offset; 0 when it could not be measured
    ground_scatter_m: float = 0.0  # left between the two grounds

    def apply(self, points: Floats) -> Floats:
        """A moved copy of `points` (n, 3)."""
        cos, sin = np.cos(self.turn_rad), np.sin(self.turn_rad)
        linear = np.array([[cos - 1, -sin, -self.tilt[0]], [sin, cos - 1, -self.tilt[1]], [*self.tilt, 0]])
        moved = points @ linear.T.astype(points.dtype)
        moved += (self.shift_m - linear @ self.centre).astype(points.dtype)
        moved += points
        return moved


def align(before: Floats, after: Floats, grounds: tuple[Tin, Tin], max_shift_m: float) -> Alignment:
    """`before` and `after` (n, 3) are each planarized by their own of `grounds`."""
    centres, offsets = _block_offsets(before, after, max_shift_m)
    level = _level_motion(centres, offsets) if len(centres) else Alignment(before[0].astype(float), np.zeros(3))
    sample = before[:: len(before) // _GROUND_SAMPLES + 1]
    sample = sample[sample[:, 2] >= min(_LAYERS_M[0], sample[:, 2].max())]
    level = replace(level, centre=np.append(level.centre[:2], np.nanmean(grounds[0].heights(sample) + sample[:, 2])))
    tilted = _with_heights(level, before, grounds)
    return _with_heights(tilted, before, grounds) if any(tilted.tilt) else tilted  # a tilt moves the ground sideways


def _block_offsets(before: Floats, after: Floats, max_shift_m: float) -> tuple[Complexes, Complexes]:
    """The centres of blocks spread over the overlap, and the offsets that stand out, as complex numbers."""
    before, after = (
        points[(points[:, 2] >= _LAYERS_M[0]) & (points[:, 2] < _LAYERS_M[-1])] for points in (before, after)
    )
    centres, offsets = [], []
    if len(before) and len(after):
        extent_m = min(np.ptp(points[:, axis]) for points in (before, after) for axis in (0, 1))
        blocks = Lattice.over(before, float(np.clip(extent_m / 2, _LEAST_BLOCK_M, _BLOCK_M)))
        cells = [blocks.cells(points) for points in (before, after)]
        counts = np.minimum(*(np.bincount(cell + 1, minlength=np.prod(blocks.shape) + 1)[1:] for cell in cells))
        filled = np.flatnonzero(counts > counts.max() / 20)
        for block in filled[:: len(filled) // (_MOST_BLOCKS + 1) + 1]:
            centre, reach_m = blocks.centres()[block], blocks.cell_m / 2 + max_shift_m
            strip = after[abs(after[:, 0] - centre[0].item()) < reach_m]
            earlier, later = before[cells[0] == block], strip[abs(strip[:, 1] - centre[1].item()) < reach_m]
            offset = _offset(earlier, later, centre - reach_m, 2 * reach_m, max_shift_m)
            if offset is not None:
                centres.append(complex(*earlier[:, :2].mean(axis=0, dtype=float)) - offset)
                offsets.append(offset)
    return np.array(centres), np.array(offsets)


def _offset(earlier: Floats, later: Floats, corner: Floats, side_m: float, max_shift_m: float) -> complex | None:
    """The shift of `later` at which its slices fit those of `earlier` best, if that peak stands out."""
    size = 16 * (int(side_m / _PIXEL_M) // 16 + 1)
    cross = (_spectra(earlier, corner, size) * _spectra(later, corner, size).conj()).sum(axis=0)
    waves = (2 * np.pi) ** 2 * (np.fft.fftfreq(size, _PIXEL_M)[:, None] ** 2 + np.fft.rfftfreq(size, _PIXEL_M) ** 2)
    band = np.exp(-waves * _BAND_M[0] ** 2 / 2) - np.exp(-waves * _BAND_M[1] ** 2 / 2)
    whole = np.fft.fftshift(np.fft.irfft2(cross * band, (size, size)))
    first = max(size // 2 - int(max_shift_m / _PIXEL_M) - 2, 1)
    window = whole[first:-first, first:-first]
    peak = np.add(np.unravel_index(window.argmax(), window.shape), first)
    if window.max() <= _LEAST_PEAK * whole.std() or peak.min() == first or peak.max() == size - first - 1:
        return None
    row, column = peak
    y, x = (
        at - size // 2 + (after - before) / (4 * top - 2 * before - 2 * after)
        for at, (before, top, after) in (
            (row, whole[row - 1 : row + 2, column]),
            (column, whole[row, column - 1 : column + 2]),
        )
    )
    return complex(x, y) * _PIXEL_M


def _spectra(points: Floats, corner: Floats, size: int) -> Complexes:
    """The Fourier transform of each layer's occupied pixels: unlike counts, these are alike for any scanner."""
    occupied = np.zeros((len(_LAYERS_M) - 1, size, size), np.float32)
    columns, rows = np.clip((points[:, :2] - corner) / _PIXEL_M, 0, size - 1).astype(int).T
    occupied[_LAYERS_M.searchsorted(points[:, 2], "right") - 1, rows, columns] = 1
    spectra = np.zeros((len(occupied), size, size // 2 + 1), np.complex64)
    used = occupied.any(axis=(1, 2))
    spectra[used] = np.fft.rfft2(occupied[used])
    return spectra


def _level_motion(centres: Complexes, offsets: Complexes) -> Alignment:
    """The turn and shift that most blocks agree on. Each pair of blocks proposes one."""
    first, second = np.triu_indices(len(centres))
    spans = np.where(first == second, 1, centres[second] - centres[first])
    turns = np.angle(1 + (offsets[second] - offsets[first]) / spans)
    proposed = offsets[first, None] + (np.exp(1j * turns[:, None]) - 1) * (centres - centres[first, None])
    agreeing = (abs(proposed - offsets) < _AGREEMENT_M) & (abs(turns[:, None]) < _LARGEST_TURN_RAD)
    chosen = agreeing[agreeing.sum(axis=1).argmax()]
    centre, shift = centres[chosen].mean(), offsets[chosen].mean()
    arms = centres[chosen] - centre
    turn = float(np.angle(((arms + offsets[chosen] - shift) * arms.conj()).sum()))
    turn = turn if chosen.sum() > 2 and abs(turn) * abs(arms).max() > _SIGNIFICANT_M else 0.0
    return Alignment(
        np.array([centre.real, centre.imag, 0]), np.array([shift.real, shift.imag, 0]), turn, blocks=int(chosen.sum())
    )


def _with_heights(level: Alignment, before: Floats, grounds: tuple[Tin, Tin]) -> Alignment:
    """Add the plane that the difference of the grounds follows, where both surveys have ground."""
    vertices = grounds[1].vertices[:: len(grounds[1].vertices) // _GROUND_SAMPLES + 1]
    moved = level.apply(vertices)
    rises = grounds[0].heights(moved) - moved[:, 2]
    lattice = Lattice.over(before, max(2.0, float(np.ptp(before[:, :2], axis=0).max()) / 2000))
    usable = np.isfinite(rises)
    surveyed = np.append(np.isfinite(lattice.highest(before)), False)[lattice.cells(moved)]
    usable = usable & surveyed if (usable & surveyed).sum() > 3 else usable
    if not usable.any():
        return level
    design, rises = np.column_stack([vertices[usable, :2] - level.centre[:2], np.ones(usable.sum())]), rises[usable]
    plane = np.array([0, 0, np.median(rises)])
    for _ in range(5):
        misses = abs(rises - design @ plane)
        close = misses <= 3 * np.median(misses)
        plane = np.linalg.lstsq(design[close], rises[close], rcond=None)[0]
    if np.std(design[:, :2] @ plane[:2]) < _SIGNIFICANT_M or np.hypot(*plane[:2]) > _LARGEST_TURN_RAD:
        plane = np.array([0, 0, np.median(rises)])
    scatter_m = 1.48 * float(np.median(abs(rises - design @ plane)))
    shift_m, (east, north) = level.shift_m + plane * (0, 0, 1), (plane[:2] + level.tilt).tolist()
    return replace(level, shift_m=shift_m, tilt=(east, north), ground_scatter_m=scatter_m)
