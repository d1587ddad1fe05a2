"""An alignment, checked on what did not change: the crowns that still stand, and the relief of the ground."""

from dataclasses import dataclass

import numpy as np

from tree_perception.change.alignment import AGREEMENT_M, Alignment
from tree_perception.change.coverage import LOW_M
from tree_perception.change.offsets import Offsets
from tree_perception.core.arrays import Floats
from tree_perception.ground.tin import Tin
from tree_perception.survey.lattice import Lattice

_MOST_CROWNS_OFF = 1 / 3  # of the blocks
_CHANCE_M = 10.0  # where branches agree, crowns that fit this far off do so by chance
_GROUND_SAMPLES, _LEAST_GROUND_SAMPLES = 1500, 100
_GROUND_CELL_M = 2.0
_GROUND_STEPS = 5  # shifts tried to each side
_BETTER_FIT = 0.7  # of the misfit: a ground without relief fits about as well at any shift
_LEAST_GAIN_M = 0.01


@dataclass(frozen=True)
class AlignmentCheck:
    """The level offsets that are left after an alignment."""

    crowns_off_m: float | None  # which a third of the blocks reach; None where crowns give no clear offset
    ground_off_m: float | None  # to where the grounds fit clearly better; None if they do nowhere

    def doubts(self) -> list[str]:
        """What speaks against the alignment, each as a clause."""
        found = {"crowns that still stand are": self.crowns_off_m, "the relief of the ground is": self.ground_off_m}
        return [f"{what} {off_m:.1f} m off" for what, off_m in found.items() if off_m and off_m > AGREEMENT_M["crowns"]]


def check_crowns(alignment: Alignment, crowns: Offsets, canopy: Offsets) -> float | None:
    """`AlignmentCheck.crowns_off_m`, from the offsets of the blocks or, if they are few, of the whole canopy."""
    misses_m = alignment.misses_m(crowns if len(crowns.shifts) > 2 else canopy)
    if alignment.basis == "branches":
        misses_m = misses_m[misses_m < _CHANCE_M]
    return float(np.quantile(misses_m, 1 - _MOST_CROWNS_OFF)) if len(misses_m) else None


def check_ground(before: Floats, after: Floats, ground: Tin, reach_m: float) -> float | None:
    """`AlignmentCheck.ground_off_m`, of two aligned surveys that are planarized by `ground`."""
    floor = _lowest_returns(before, after)
    floor[:, 2] += ground.heights(floor)
    if len(floor) < _LEAST_GROUND_SAMPLES:
        return None
    steps = np.linspace(-reach_m, reach_m, 2 * _GROUND_STEPS + 1)
    shifts = np.reshape(np.meshgrid(steps, steps), (2, -1)).T
    misfits_m = np.array([_misfit_m(floor, ground.heights(floor[:, :2] + shift)) for shift in shifts])
    best, unmoved_m = misfits_m.argmin(), misfits_m[len(shifts) // 2]
    better = misfits_m[best] < min(_BETTER_FIT * unmoved_m, unmoved_m - _LEAST_GAIN_M)
    return float(np.hypot(*shifts[best])) if better else None


def _lowest_returns(before: Floats, after: Floats) -> Floats:
    """The lowest later return in some of the cells where both surveys reach the ground."""
    earlier, later = (points[points[:, 2] < 4 * LOW_M] for points in (before, after))
    if not len(earlier):
        return np.zeros((0, 3))
    lattice = Lattice.over(earlier, _GROUND_CELL_M)
    cells = lattice.cells(later)
    lowest = np.append(-lattice.highest(later * np.array([1, 1, -1], later.dtype)), np.nan)
    shared = np.append(np.isfinite(lattice.highest(earlier)), False)
    floor = later[(later[:, 2] == lowest[cells]) & shared[cells]]
    return floor[:: len(floor) // _GROUND_SAMPLES + 1].astype(np.float64)


def _misfit_m(floor: Floats, heights: Floats) -> float:
    """The mean distance of `floor` from `heights`, less the plane that an error in height or tilt would give."""
    known = np.isfinite(heights)
    if known.sum() < _LEAST_GROUND_SAMPLES / 2:
        return np.inf
    design, rises = np.column_stack([floor[known, :2], np.ones(known.sum())]), (floor[:, 2] - heights)[known]
    return float(abs(rises - design @ np.linalg.lstsq(design, rises, rcond=None)[0]).mean())
