"""Two surveys made comparable: in one frame, aligned, and planarized by one ground."""

from dataclasses import dataclass, replace

import numpy as np

from tree_perception.change.alignment import AGREEMENT_M, Alignment, align
from tree_perception.change.alignment_check import AlignmentCheck, check_crowns, check_ground
from tree_perception.change.offsets import branch_offsets, crown_offsets
from tree_perception.core.arrays import Complexes, Floats
from tree_perception.core.blocks import Growing, cloud_blocks, gathered, row_blocks, rows_of, sampled
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.voxels import thinned
from tree_perception.core.records import Cloud
from tree_perception.ground.cells import plan_bounds
from tree_perception.ground.survey import SurveyGround, survey_ground
from tree_perception.ground.tin import Tin
from tree_perception.io import crs
from tree_perception.settings import Settings
from tree_perception.survey.lattice import Lattice
from tree_perception.survey.noise import without_noise
from tree_perception.survey.tiles import Tile

HEIGHTS_M = (-2.0, 130.0)  # above the ground; all else is noise

_OVERLAP_CELL_M = 5.0
_MARGIN_M = 30.0  # kept around the overlap, for alignment and for trees that fell out of it
_LEAST_POINTS = 100
_OVERLAP_SAMPLES = 200_000
_ALIGNED_BY_M = 0.1  # one point in each cube of this size
_UNLIKE_GROUNDS_M = 0.3
_NOTABLE_SHIFT_M = 0.3
_NEAR_M = 5.0  # the reach of one exact search
_CHECKED_CROWNS_M = 30.0  # their offset is looked for this far at least, even where none may be applied
_COVER_CELL_M, _CROWNS_FROM_M, _LEAST_COVER_LEFT = 2.0, 5.0, 0.5


@dataclass(frozen=True)
class Epochs:
    """Both clouds have the earlier survey's origin and coordinate system, and z is the height above its ground."""

    before: Cloud
    after: Cloud
    ground: SurveyGround
    alignment: Alignment | None  # None when it was turned off
    check: AlignmentCheck
    warnings: list[str]

    @property
    def is_aligned(self) -> bool:
        """Whether the vegetation bears out how the surveys now lie."""
        measured = self.alignment.is_sure if self.alignment else self.check.crowns_off_m is not None
        return measured and not self.check.doubts()


def comparable(before: Cloud, after: Cloud, settings: Settings) -> Epochs:
    """Raises InputError for surveys that cannot be compared."""
    if before.crs_wkt and after.crs_wkt and not crs.same_place_system(before.crs_wkt, after.crs_wkt):
        names = " and ".join(crs.parse_crs(wkt).name for wkt in (before.crs_wkt, after.crs_wkt))
        raise InputError(f"the surveys' coordinate systems differ ({names}): reproject one to the other's")
    before, after = _where_both_are(before, after, max(_MARGIN_M, settings.change.max_shift_m))
    ground = survey_ground(before, settings.ground)
    earlier = _planarized(before.points, ground)
    coarse = _coarse(earlier)
    alignment, crowns_off_m = _alignment(coarse, ground, after, settings)
    later = _planarized(after.points, ground, alignment)
    if not len(later):
        raise InputError("the surveys do not overlap in height: do they have the same vertical datum and unit?")
    check = AlignmentCheck(crowns_off_m, check_ground(coarse, later, ground, _NEAR_M))
    frame = Cloud(
        earlier, before.origin, crs_wkt=before.crs_wkt or after.crs_wkt, metres_per_unit=before.metres_per_unit
    )
    warnings = _doubts(check) + _warnings(alignment, settings)
    return Epochs(frame, replace(frame, points=later), ground, alignment, check, warnings)


def _alignment(earlier: Floats, ground: Tin, after: Cloud, settings: Settings) -> tuple[Alignment | None, float | None]:
    """The alignment, unless it is turned off, and how far off it leaves the crowns.

    Most surveys lie close, so the exact search begins there. If that fails, it is made again around the offset that
    the whole canopy shows, and at last over all that is allowed.
    """
    max_shift_m = settings.change.max_shift_m
    own_ground = survey_ground(after, settings.ground) if max_shift_m else ground
    later = _planarized(_coarse(after.points), own_ground)
    crowns, canopy = crown_offsets(earlier, later, max(max_shift_m, _CHECKED_CROWNS_M))
    if not max_shift_m:
        return None, check_crowns(Alignment(np.zeros(3), np.zeros(3)), crowns, canopy)

    def searched(reach_m: float, about: complex = 0) -> tuple[Alignment, float | None]:
        branches = branch_offsets(earlier, later, reach_m, about)
        found = align(earlier, (ground, own_ground), branches, *crown_offsets(earlier, later, reach_m, about))
        return found, check_crowns(found, crowns, canopy)

    near_m = min(max_shift_m, _NEAR_M)
    alignment, off_m = searched(near_m)
    if max_shift_m == near_m or (alignment.is_sure and (off_m or 0) <= AGREEMENT_M["crowns"]):
        return alignment, off_m
    guesses = [shift for shift in canopy.shifts.tolist() if abs(shift) <= max_shift_m]
    further, further_off_m = searched(near_m, guesses[0]) if guesses else searched(max_shift_m)
    if further.is_sure or (further.basis and not alignment.is_sure and _much_remains(earlier, later)):
        return further, further_off_m
    return alignment, off_m


def _much_remains(earlier: Floats, later: Floats) -> bool:
    """Whether the later survey has so many crowns that they will not fit on the wrong ones."""
    lattice = Lattice.over(earlier, _COVER_CELL_M)
    before, after = (np.count_nonzero(lattice.highest(points) > _CROWNS_FROM_M) for points in (earlier, later))
    return bool(after > _LEAST_COVER_LEFT * before)


def _where_both_are(before: Cloud, after: Cloud, margin_m: float) -> tuple[Cloud, Cloud]:
    """Both about the earlier origin, and cut to the box around their overlap."""
    if min(len(before.points), len(after.points)) < _LEAST_POINTS:
        raise InputError(f"a survey has only {min(len(before.points), len(after.points))} points: too few to compare")
    shifts = np.zeros(3), after.origin - before.origin
    cells = [_cells(cloud.points, shift) for cloud, shift in zip((before, after), shifts, strict=True)]
    common = np.intersect1d(cells[0], cells[1])
    if not len(common):
        middles = (np.mean(plan_bounds(cloud.points), axis=0) + cloud.origin[:2] for cloud in (before, after))
        places = " and ".join("({:.0f}, {:.0f})".format(*middle) for middle in middles)
        raise InputError(f"the surveys do not overlap: they lie around {places} m. Are they in one coordinate system?")
    corners = np.column_stack([common.real, common.imag]) * _OVERLAP_CELL_M
    (west, south), (east, north) = corners.min(axis=0).tolist(), (corners.max(axis=0) + _OVERLAP_CELL_M).tolist()
    box = Tile((west, south), (east, north)).grown(margin_m)
    return _cut(before, shifts[0], box), _cut(after, shifts[1], box)


def _cells(points: Floats, shift: Floats) -> Complexes:
    sample = sampled(points, _OVERLAP_SAMPLES)[:, :2] + shift[:2]
    return np.unique(np.floor(sample / _OVERLAP_CELL_M) @ (1, 1j))


def _cut(cloud: Cloud, shift: Floats, box: Tile) -> Cloud:
    """The points that lie in `box` once they are moved by `shift`, without noise."""
    cloud = replace(cloud, intensity=None)
    moved = (replace(block, points=block.points + shift.astype(np.float32)) for block in cloud_blocks(cloud))
    inside = (rows_of(block, np.flatnonzero(box.holds(block.points))) for block in moved)
    return without_noise(replace(gathered(inside, cloud, on_disk=True), origin=cloud.origin - shift))


def _planarized(points: Floats, ground: Tin, alignment: Alignment | None = None) -> Floats:
    kept = Growing(np.float32, 3)
    for block in row_blocks(points):
        flat = ground.planarize(alignment.apply(block) if alignment else block)
        kept.append(flat.compress((flat[:, 2] > HEIGHTS_M[0]) & (flat[:, 2] < HEIGHTS_M[1]), axis=0))
    return kept.finish()


def _coarse(points: Floats) -> Floats:
    """As many of the points as an alignment needs."""
    blocks = (block.compress(thinned(block, _ALIGNED_BY_M), axis=0) for block in row_blocks(points))
    return np.concatenate([points[:0], *blocks])


def _doubts(check: AlignmentCheck) -> list[str]:
    if not (doubts := check.doubts()):
        return []
    return [
        f"The alignment is doubtful: {' and '.join(doubts)}. Standing trees may be called removed. "
        "Raise change.max_shift_m, or align the surveys beforehand."
    ]


def _warnings(alignment: Alignment | None, settings: Settings) -> list[str]:
    if alignment is None:
        return []
    warnings = []
    level_m, up_m = float(np.hypot(*alignment.shift_m[:2])), float(alignment.shift_m[2])
    if not alignment.basis:
        warnings.append(
            f"The vegetation gives no clear offset within change.max_shift_m ({settings.change.max_shift_m:g} m), so "
            "only heights were aligned. That is right after a clear cut; otherwise standing trees may be called "
            "removed."
        )
    elif not alignment.is_sure:
        warnings.append("The offset between the surveys rests on few crowns. Check it in the report's two canopies.")
    if max(level_m, abs(up_m)) > _NOTABLE_SHIFT_M:
        warnings.append(f"The later survey was moved {level_m:.2f} m sideways and {up_m:+.2f} m up to fit the earlier.")
    if alignment.ground_scatter_m > _UNLIKE_GROUNDS_M:
        warnings.append(
            f"The two grounds differ by {alignment.ground_scatter_m:.1f} m after alignment. "
            "Are the heights of only one survey normalised, or does one lack its ground?"
        )
    return warnings
