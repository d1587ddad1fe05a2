"""The model of one stem. It alone says whether that is a tree, which sightings are of it, and what it measures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import StemSection, Tree
from tree_perception.stems.records import Landmarks, Sighting
from tree_perception.stems.sweeps.existence import LISTED, SURE
from tree_perception.stems.taper import fit_taper

BANDS = 10  # of height, in which the rays at a stem are counted
DECISIONS = ("", "cut", "skip", "keep")  # of two on one tree, the later in this list holds

_CORE = 0.8  # of their radii, that two stems cannot share: twins may touch, and a fit is not exact
_STRIP_M, _MOST_STRIP_M = 0.07, 0.15  # by which a stem without a DBH may be a strip of another, beyond its sigma
_UNMEASURED_M = 0.2  # by which it may reach further than what was seen of it
_DRIFT_M = 0.2  # by which a sighting of another pass may lie off
FURTHEST_GAP_M = _DRIFT_M + _MOST_STRIP_M
_LIKE_RATIO, _LIKE_RADIUS_M = 1.5, 0.05  # by which one stem's radius may differ between years or instruments
_GROWTH_M_PER_YEAR = 0.005  # of a diameter


@dataclass
class Fate:
    """What has become of a stem, and what was seen of its top. Times are those of the scans' stamps."""

    felled: bool = False
    felled_at_s: float | None = None
    felled_within_s: float | None = None
    stood_s: float | None = None  # when it was last seen standing
    gone_s: float | None = None  # and when it was seen to have gone
    rays: Floats = field(default_factory=lambda: np.zeros((BANDS, 2)))  # that it stopped and let pass while it stood
    height_m: float | None = None
    vanished: bool = False  # it went without having been sure, so it was no tree
    pole: bool = False  # bare up to its end: a landmark and an obstacle, but in no tree list
    crowned: bool = False  # branches were seen around its upper part
    former_ids: tuple[int, ...] = ()  # under which it was listed before it proved to be this tree
    decision: str = ""  # the operator's: one of `DECISIONS`
    was_sure: bool = False  # near a machine that thins. It then stays a tree until it is seen to have gone
    at_butt: Floats | tuple[int, ...] = (0, 0, 0)  # its `rays` in the lowest bands, and those that ended beside it


@dataclass(eq=False)
class Visit:
    """A stem as one pass saw it, in the odom of a node of the pose graph."""

    sighting: Sighting
    node: int
    live: bool = False  # the machine has stayed near since, so that no drift separates them
    first_round: int = 0  # of measuring, in which it was followed
    last_round: int = 0
    seen_gone: bool = False  # since
    given_up: bool = False  # by odometry while it was in view, so that it may have stood a little beside the stem
    piece: int | None = None  # that it came with, if that is not the current one

    def together_with(self, other: "Visit") -> bool:
        """Whether both were followed at one time, or are trees of one piece, so that no drift lies between them."""
        if self.piece is not None or other.piece is not None:
            return self.piece == other.piece
        earlier, later = sorted((self, other), key=lambda visit: visit.first_round)
        shared_rounds = earlier.last_round - later.first_round
        if earlier.given_up:  # unless they were mostly followed side by side, the later one has taken its place
            return shared_rounds >= later.first_round - earlier.first_round
        return shared_rounds >= 0


@dataclass(eq=False)
class MappedTree:
    """One stem of the map, from all its visits."""

    id: int
    visits: list[Visit]
    stem: Sighting  # their `combined` sighting, in the map frame
    fate: Fate = field(default_factory=Fate)

    @property
    def likely(self) -> bool:
        """Whether a stem stands or stood here, more likely than not."""
        return self.stem.confidence >= LISTED and not self.fate.vanished

    @property
    def pole(self) -> bool:
        """Whether it was seen to end as a pole does, or has shown no crown where posts are to be expected."""
        return self.fate.pole or (self.stem.like_post and not self.fate.crowned)

    @property
    def listed(self) -> bool:
        """Whether it belongs in a tree list."""
        return self.likely and not self.pole

    @property
    def sure(self) -> bool:
        """Whether it may be advised for cutting, and called felled when it has gone."""
        return self.stem.confidence >= SURE or self.fate.was_sure

    @property
    def standing(self) -> bool:
        """Whether it is a landmark and an obstacle."""
        return self.likely and not self.fate.felled


def gap_m(one: Sighting, other: Sighting) -> float:
    """Between the cores of two stems at breast height."""
    return math.dist(one.centre[:2], other.centre[:2]) - _CORE * (one.radius_m + other.radius_m)


def same_stem(one: Sighting, other: Sighting, visits: Sequence[tuple[Visit, Visit]], scatter_m: float = 0.0) -> bool:
    """Two stems cannot stand in each other, nor be told apart by less than their diameters are known.

    `visits` pairs each of those of the one with each of the other's.

    A pass may have drifted from another. A stem without a DBH may be a strip at the rim of its neighbour, and all the
    more if odometry never followed the two at once. The places of two surveys may differ by as much as `scatter_m`,
    which reaches other stems too, so that room is only for stems of like thickness.
    """
    if scatter_m and like_thickness(one, other) and math.dist(one.centre[:2], other.centre[:2]) < scatter_m:
        return True
    together = any(ours.together_with(theirs) for ours, theirs in visits)
    if one.dbh_sigma_m is None or other.dbh_sigma_m is None:
        strip_m = min(_STRIP_M + 3 * math.hypot(one.sigma_m, other.sigma_m), _MOST_STRIP_M)
        return gap_m(one, other) < strip_m + (0.0 if together else _DRIFT_M)
    one_pass = together or any(all(visit.live and not visit.given_up for visit in pair) for pair in visits)
    return gap_m(one, other) < (math.hypot(one.dbh_sigma_m, other.dbh_sigma_m) if one_pass else _DRIFT_M)


def like_thickness(one: Sighting, other: Sighting) -> bool:
    """Whether growth or another instrument could explain how their diameters differ, if both have one."""
    if one.dbh_sigma_m is None or other.dbh_sigma_m is None:
        return True
    thin_m, thick_m = sorted((one.radius_m, other.radius_m))
    return thick_m <= max(_LIKE_RATIO * thin_m, thin_m + _LIKE_RADIUS_M)


def aged(sighting: Sighting, years: float) -> Sighting:
    """As evidence of the stem so many years later, when it may have grown."""
    if sighting.dbh_sigma_m is None or years <= 0:
        return sighting
    growth_m, curve = _GROWTH_M_PER_YEAR * years, sighting.curve.copy()
    curve[:, 2] = np.hypot(curve[:, 2], growth_m)
    return replace(sighting, dbh_sigma_m=math.hypot(sighting.dbh_sigma_m, growth_m), curve=curve)


def same_place(one: Sighting, other: Sighting) -> bool:
    """The axis of each lies within the other, as far as their places are known. Only so is a stem a felled tree's."""
    doubt_m = 2 * math.hypot(one.sigma_m, other.sigma_m)
    return math.dist(one.centre[:2], other.centre[:2]) < min(one.radius_m, other.radius_m) + doubt_m


def doubt(sighting: Sighting) -> tuple[bool, bool, float]:
    """Least for the sighting that shows a stem best. A strip of the stem has no DBH, or few returns for its size."""
    return sighting.confidence < LISTED, sighting.dbh_sigma_m is None, sighting.sigma_m / sighting.radius_m


def combined(sightings: Sequence[Sighting], whole: bool = False) -> Sighting:
    """Weighted means of those that agree with the best. They share errors, so none is surer than the surest.

    Trees of finished lists are `whole`: none is a strip, so every place counts, and the surest diameter is the best.
    A z or a lean that is NaN is unknown, and does not count.
    """
    if len(sightings) == 1:
        return sightings[0]
    best = min(sightings, key=lambda sighting: (sighting.dbh_sigma_m or math.inf) if whole else doubt(sighting))
    alike = [sighting for sighting in sightings if whole or same_place(sighting, best)]
    marks = landmarks_of(alike)
    centre, lean = (_mean_of_known(values, marks.sigmas_m**-2) for values in (marks.centres, marks.leans))
    confidence = max(sighting.confidence for sighting in sightings)
    best = replace(best, centre=centre, lean=lean, sigma_m=float(marks.sigmas_m.min()), confidence=confidence)
    if best.dbh_sigma_m is None:
        return best
    measured = [sighting for sighting in sightings if _diameters_agree(sighting, best)]
    sigmas_m = np.array([sighting.dbh_sigma_m for sighting in measured])
    sections = np.vstack([sighting.curve for sighting in measured])
    sections = sections[np.argsort(sections[:, 2], kind="stable")]
    return replace(
        best,
        radius_m=float(np.average([sighting.radius_m for sighting in measured], weights=sigmas_m**-2)),
        dbh_sigma_m=float(sigmas_m.min()),
        curve=sections[np.unique(sections[:, 0], return_index=True)[1]],
        dbh_extrapolated=all(sighting.dbh_extrapolated for sighting in measured),
    )


def combined_fate(older: Fate, younger: Fate, younger_id: int) -> Fate:
    """Of two trees that have proved to be one. A tree does not come back, so whichever saw it felled is right."""
    felled = [fate for fate in (older, younger) if fate.felled]
    known = min(felled, key=lambda fate: fate.felled_within_s or math.inf, default=older)
    return replace(
        known,
        stood_s=max(filter(None, (older.stood_s, younger.stood_s)), default=None),
        rays=max(older.rays, younger.rays, key=np.sum),
        height_m=younger.height_m or older.height_m,
        was_sure=older.was_sure or younger.was_sure,
        vanished=older.vanished and younger.vanished,
        pole=older.pole or younger.pole,
        crowned=older.crowned or younger.crowned,
        former_ids=tuple(sorted({*older.former_ids, *younger.former_ids, younger_id})),
        decision=max(older.decision, younger.decision, key=DECISIONS.index),
    )


def _mean_of_known(values: Floats, weights: Floats) -> Floats:
    known = np.isfinite(values)
    total = weights @ known
    return weights @ np.where(known, values, 0.0) / np.where(total > 0, total, np.nan)


def _diameters_agree(one: Sighting, other: Sighting) -> bool:
    if one.dbh_sigma_m is None or other.dbh_sigma_m is None:
        return False
    return 2 * abs(one.radius_m - other.radius_m) <= 3 * math.hypot(one.dbh_sigma_m, other.dbh_sigma_m)


def landmarks_of(sightings: Sequence[Sighting]) -> Landmarks:
    """Sightings as arrays."""
    centres, leans = np.array([s.centre for s in sightings]), np.array([s.lean for s in sightings])
    radii, sigmas = np.array([s.radius_m for s in sightings]), np.array([s.sigma_m for s in sightings])
    return Landmarks(centres.reshape(-1, 3), leans.reshape(-1, 2), radii, sigmas)


def obstacle_discs(stems: Sequence[Sighting]) -> Floats:
    """Rows of x, y and the radius that each stem may take up."""
    margins_m = [_UNMEASURED_M if stem.dbh_sigma_m is None else 0.0 for stem in stems]
    marks = landmarks_of(stems)
    return np.column_stack([marks.centres[:, :2], marks.radii_m + margins_m])


def tree_row(tree_id: int, stem: Sighting, fate: Fate) -> Tree:
    """A row of the tree list, with the volume that its stem curve gives."""
    curve = tuple(StemSection(*section) for section in stem.curve.tolist())
    taper, measured = fit_taper(curve, fate.height_m), stem.dbh_sigma_m is not None
    return Tree(
        tree_id,
        **place_columns(stem),
        dbh_m=2 * stem.radius_m if measured else None,
        dbh_sigma_m=stem.dbh_sigma_m,
        state="felled" if fate.felled else "standing",
        volume_m3=taper.volume_m3 if taper else None,
        volume_extrapolated_m3=taper.volume_extrapolated_m3 if taper else None,
        curve=curve,
        felled_at_s=fate.felled_at_s,
        felled_within_s=fate.felled_within_s,
        height_m=fate.height_m,
        height_source="ground" if fate.height_m else None,
        dbh_extrapolated=stem.dbh_extrapolated if measured else None,
        confidence=stem.confidence,
        former_ids=" ".join(map(str, fate.former_ids)) or None,
    )


def place_columns(stem: Sighting) -> dict[str, Any]:
    """The part of a row that changes when the map is moved."""
    (x, y, z), (east, north) = stem.centre.tolist(), stem.lean.tolist()
    lean_deg, azimuth_deg = math.degrees(math.atan(math.hypot(east, north))), math.degrees(math.atan2(north, east))
    return {"x": x, "y": y, "z": z, "lean_deg": lean_deg, "lean_azimuth_deg": azimuth_deg % 360}
