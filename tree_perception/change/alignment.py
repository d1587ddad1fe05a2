"""How the later survey lies against the earlier one.

The level offset comes from the vegetation: from stems and branches where most blocks agree on them, and otherwise from
whole crowns. The vertical offset comes from the ground alone, since crowns grow.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tree_perception.change.offsets import VEGETATION_M, Offsets
from tree_perception.core.arrays import Floats
from tree_perception.ground.tin import Tin
from tree_perception.survey.lattice import Lattice

Basis = Literal["branches", "crowns"]

# Between a block's offset and the fitted motion.
AGREEMENT_M: dict[Basis, float] = {"branches": 0.25, "crowns": 1.0}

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
    basis: Basis | None = None  # of the level offset; None when it could not be measured
    blocks: int = 0  # that agree on it
    ground_scatter_m: float = 0.0  # left between the two grounds

    @property
    def is_sure(self) -> bool:
        """Whether chance can be ruled out. A few crowns also fit on others, somewhere."""
        return self.basis == "branches" or self.blocks > 2

    def apply(self, points: Floats) -> Floats:
        """A moved copy of `points` (n, 3)."""
        cos, sin = np.cos(self.turn_rad), np.sin(self.turn_rad)
        linear = np.array([[cos - 1, -sin, -self.tilt[0]], [sin, cos - 1, -self.tilt[1]], [*self.tilt, 0]])
        moved = points @ linear.T.astype(points.dtype)
        moved += (self.shift_m - linear @ self.centre).astype(points.dtype)
        moved += points
        return moved

    def misses_m(self, offsets: Offsets) -> Floats:
        """How far each of `offsets` is from this motion."""
        turned = (np.exp(1j * self.turn_rad) - 1) * (offsets.centres - complex(*self.centre[:2]))
        return abs(complex(*self.shift_m[:2]) + turned - offsets.shifts)


def align(before: Floats, grounds: tuple[Tin, Tin], branches: Offsets, crowns: Offsets, canopy: Offsets) -> Alignment:
    """The motion that the offsets of the blocks' `branches` and `crowns`, and of the whole `canopy`, bear out.

    `before` (n, 3) is planarized by the first of `grounds`.
    """
    level = _level_motion(branches, crowns, canopy) or Alignment(before[0].astype(float), np.zeros(3))
    sample = before[:: len(before) // _GROUND_SAMPLES + 1]
    sample = sample[sample[:, 2] >= min(VEGETATION_M, sample[:, 2].max())]
    level = replace(level, centre=np.append(level.centre[:2], np.nanmean(grounds[0].heights(sample) + sample[:, 2])))
    tilted = _with_heights(level, before, grounds)
    return _with_heights(tilted, before, grounds) if any(tilted.tilt) else tilted  # a tilt moves the ground sideways


def _level_motion(branches: Offsets, crowns: Offsets, canopy: Offsets) -> Alignment | None:
    """A few blocks can agree by chance, so it takes most of them, or one that the canopy confirms."""
    fine, coarse = _agreed(branches, "branches"), _agreed(crowns, "crowns")
    if fine and fine.blocks > max(len(branches.shifts) / 2, 1):
        return fine
    if coarse and coarse.blocks > max(len(crowns.shifts) / 2, 2):
        return coarse
    if fine and (fine.misses_m(canopy) < 2 * AGREEMENT_M["branches"]).any():
        return fine
    return _agreed(canopy, "crowns")


def _agreed(offsets: Offsets, basis: Basis) -> Alignment | None:
    """The turn and shift that most blocks agree on. Each block proposes a shift, and each pair a turn."""
    centres, shifts = offsets.centres, offsets.shifts
    if not len(centres):
        return None
    first, second = np.triu_indices(len(centres))
    spans = np.where(first == second, 1, centres[second] - centres[first])
    turns = np.angle(1 + (shifts[second] - shifts[first]) / spans)
    proposed = shifts[first, None] + (np.exp(1j * turns[:, None]) - 1) * (centres - centres[first, None])
    agreeing = (abs(proposed - shifts) < AGREEMENT_M[basis]) & (abs(turns[:, None]) < _LARGEST_TURN_RAD)
    counts = agreeing.sum(axis=1)
    counts[(first != second) & (counts < 3)] = 0  # a turn can be found for almost any two
    chosen = agreeing[counts.argmax()]
    centre, shift = centres[chosen].mean(), shifts[chosen].mean()
    arms, rests = centres[chosen] - centre, shifts[chosen] - shift
    turn = float(np.angle(((arms + rests) * arms.conj()).sum()))
    scatter_m = float(np.median(abs(rests - 1j * turn * arms)))
    turn = turn if chosen.sum() > 2 and abs(turn) * abs(arms).max() > max(_SIGNIFICANT_M, scatter_m) else 0.0
    unturned = shifts[chosen] - (np.exp(1j * turn) - 1) * arms
    place = np.array([centre.real, centre.imag, 0])
    shift_m = np.array([np.median(unturned.real), np.median(unturned.imag), 0])
    return Alignment(place, shift_m, turn, basis=basis, blocks=int(chosen.sum()))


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
