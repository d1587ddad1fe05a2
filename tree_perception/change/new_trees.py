"""Trees do not appear. If the later survey has grown trees that the earlier lacks, the two are swapped or misplaced."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tree_perception.change.coverage import LOW_M
from tree_perception.change.epochs import Epochs
from tree_perception.change.removal import Removal, find_removal, plan_spacing
from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, Tree, tree_values
from tree_perception.settings import Settings
from tree_perception.survey.lattice import Lattice
from tree_perception.survey.tiles import Tile

_CELL_M, _CELL_SPACINGS = 0.7, 4.0  # at least; three such cells are sure of a return from a bare crown
_STEP_M = 5.0  # a canopy that rose or fell by more, beyond the stand's growth, gained or lost a tree
_MOST_GROWTH_M = 5.0
_FASTEST_GROWTH = 2.0  # of a tree, against the median of its stand
_LEAST_GAINED_M2 = 3.0
_WINDOW_M, _MARGIN_M = 40.0, 5.0
_LEAST_TREES, _LEAST_SHARE = 2, 0.005  # new, and of the later canopy, for a refusal; less is only a warning
_ONE_SIDED = 2.0  # times more gained than lost
_OVERRIDE = "If they are right as they are, set change.allow_new_trees=true"


@dataclass(frozen=True)
class _CanopyChange:
    """Where one survey's canopy stands above all that the other has nearby, by more than growth explains."""

    lattice: Lattice
    gained: Mask
    gained_m2: float
    lost_m2: float
    canopy_m2: float  # of the later survey

    @classmethod
    def of(cls, before: Floats, after: Floats, spacing_m: float) -> "_CanopyChange":
        lattice = Lattice.over(before, max(_CELL_M, _CELL_SPACINGS * spacing_m))
        earlier, later = lattice.highest(before), lattice.highest(after)
        in_both = np.minimum(earlier, later) > 4 * LOW_M
        # If the surveys are swapped, growth shows as shrinking.
        growth_m = min(abs(np.median((later - earlier)[in_both])), _MOST_GROWTH_M) if in_both.any() else 0.0
        step_m = _STEP_M + _FASTEST_GROWTH * growth_m
        gained, lost = later - _highest_nearby(earlier) > step_m, earlier - _highest_nearby(later) > step_m
        gained_m2, lost_m2, canopy_m2 = (cells.sum() * lattice.cell_m**2 for cells in (gained, lost, later > _STEP_M))
        return cls(lattice, gained, gained_m2, lost_m2, canopy_m2)

    def busiest(self) -> Tile:
        """The square in which most was gained."""
        gain = ndimage.gaussian_filter(self.gained.astype(np.float32), _WINDOW_M / 4 / self.lattice.cell_m)
        row, column = np.unravel_index(gain.argmax(), gain.shape)
        x, y = (self.lattice.low + self.lattice.cell_m * np.array([column, row])).tolist()
        return Tile((x, y), (x, y)).grown(_WINDOW_M / 2)

    def has_gained(self, trees: list[Tree]) -> Mask:
        """Which of `trees` stand under or right beside a cell that gained."""
        near = np.append(ndimage.binary_dilation(self.gained, np.ones((3, 3))), False)
        return near[self.lattice.cells(tree_values(trees, "x", "y"))]


def _highest_nearby(canopy: Floats) -> Floats:
    """Crowns spread and sway, and a sparse survey leaves pits in them. NaN stays where nothing was seen."""
    return np.where(np.isnan(canopy), np.nan, ndimage.maximum_filter(np.nan_to_num(canopy), 3))


def check_for_new_trees(epochs: Epochs, spacing_m: float, settings: Settings) -> list[str]:
    """Warnings. Raises InputError where the later survey clearly has grown trees that the earlier lacks.

    The canopy says whether and where to look. The search for removed trees then runs there, from later to earlier.
    """
    if settings.change.allow_new_trees:
        return []
    later_spacing_m = plan_spacing(epochs.after.points)
    change = _CanopyChange.of(epochs.before.points, epochs.after.points, max(spacing_m, later_spacing_m))
    is_swapped = change.gained_m2 > _ONE_SIDED * change.lost_m2 and not epochs.check.doubts()
    if change.gained_m2 < _LEAST_GAINED_M2 or (epochs.is_aligned and not is_swapped):
        return []
    found = _in_reverse(epochs, change.busiest(), later_spacing_m, settings)
    whole = [tree for tree, doubt in zip(found.trees, found.doubts, strict=True) if not doubt]
    new = tree_values(whole, "x", "y")[change.has_gained(whole)]
    if not len(new):
        return []
    x, y = (new[0] + epochs.before.origin[:2]) / epochs.before.metres_per_unit[0]
    what = f"the later survey has grown trees that the earlier lacks, as at ({x:.0f}, {y:.0f})"
    are_few = len(new) < _LEAST_TREES or change.gained_m2 < _LEAST_SHARE * change.canopy_m2
    if are_few and not epochs.check.doubts():
        return [f"The surveys may be {'in the wrong order' if is_swapped else 'out of line'}: {what}."]
    if is_swapped:
        raise InputError(f"the surveys seem to be in the wrong order: {what}. Give the earlier one first. {_OVERRIDE}")
    raise InputError(
        f"the surveys are not aligned: no shift within change.max_shift_m ({settings.change.max_shift_m:g} m) and "
        f"no small turn lays one on the other, and {what}. Raise it, or align them beforehand. {_OVERRIDE}"
    )


def _in_reverse(epochs: Epochs, window: Tile, spacing_m: float, settings: Settings) -> Removal:
    def part(cloud: Cloud) -> Floats:
        return cloud.points[window.grown(_MARGIN_M).holds(cloud.points)]

    return find_removal(part(epochs.after), part(epochs.before), spacing_m, settings, window.holds)
