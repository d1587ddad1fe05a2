"""Parts that lie in one frame, and the trees that they have between them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.mapping.merging.overlap import MOST_DRIFT_M, ROOM_SIGMAS, moved_marks, overlap
from tree_perception.mapping.merging.part import Part
from tree_perception.mapping.tree import FURTHEST_GAP_M, Fate, like_thickness, same_stem
from tree_perception.stems.records import Landmarks, Sighting

_MARGIN_M = 2 * MOST_DRIFT_M
_CANDIDATES = 4  # of the nearest trees
_LEAST_SCATTER_M, _RADIUS_SCATTER_M = 0.03, 0.015
# Of a pair, in squared sigmas: the most that unlike diameters cost, and the cost of leaving a stem without a partner.
_ODD_DIAMETER, _UNPAIRED = 9.0, 40.0


class Record(NamedTuple):
    """A tree as one part has it, in the group's frame."""

    part: Part
    id: int  # in that part
    stem: Sighting
    fate: Fate


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a part lies in its group, and on what evidence."""

    part: Part
    group_from_part: Floats
    by: str  # "frame", "stems" or "coordinates"
    tolerance_m: float | None = None  # within which its stems were recognised
    shared: int = 0  # trees that the group had already
    scatter_m: float | None = None
    drift_m: float = 0.0
    thicker_m: float | None = None  # the median by which its diameters exceed those of the shared trees


class Group:
    """It has the frame of its first part."""

    def __init__(self, first: Part) -> None:
        self.placements = [Placement(first, np.eye(4), "frame")]
        self.trees = [[Record(first, key, *tree)] for key, tree in first.piece.trees.items()]
        self._marks = first.landmarks  # of each tree's first record

    def around(self, marks: Landmarks) -> tuple[Landmarks, Ints]:
        """The group's stems in and near the box that holds `marks`, and which of `trees` they are."""
        xy, own = marks.centres[:, :2], self._marks.centres[:, :2]
        low, high = xy.min(axis=0, initial=np.inf) - _MARGIN_M, xy.max(axis=0, initial=-np.inf) + _MARGIN_M
        near = np.flatnonzero(((own >= low) & (own <= high)).all(axis=1))
        return self._marks[near], near

    def add(self, part: Part, guess: Floats, tolerance_m: float | None, held: bool = False) -> None:
        """Take in a part that its stems have placed within `tolerance_m`, or with None its coordinates.

        If it is `held` at `guess` by parts that are yet to come, it is only bent.
        """
        others, near = self.around(moved_marks(part.landmarks, guess))
        laid = overlap(part.landmarks, others, guess, tolerance_m, held)
        records = [
            Record(part, key, replace(stem, centre=centre, lean=lean), fate)
            for (key, (stem, fate)), centre, lean in zip(
                part.piece.trees.items(), laid.marks.centres, laid.marks.leans, strict=True
            )
        ]
        ours, theirs = _partners(records, [self.trees[k][0] for k in near], laid.scatter_m).T
        for own, tree in zip(ours, near[theirs], strict=True):
            self.trees[tree].append(records[own])
        new = np.setdiff1d(np.arange(len(records)), ours)
        self.trees += [[records[k]] for k in new]
        self._marks = _stacked(self._marks, laid.marks[new])
        thicker_m = 2 * (laid.marks.radii_m[ours] - others.radii_m[theirs])
        thicker_m = thicker_m[np.isfinite(thicker_m)]
        self.placements.append(
            Placement(
                part,
                laid.others_from_part,
                "stems" if tolerance_m else "coordinates",
                tolerance_m,
                len(ours),
                laid.scatter_m if tolerance_m else None,
                laid.drift_m,
                float(np.median(thicker_m)) if len(thicker_m) else None,
            )
        )


def _partners(records: list[Record], others: list[Record], scatter_m: float) -> Ints:
    """(k, 2): of those that may be one stem, the likeliest pairs in which none is used twice. So twins stay two."""
    if not (records and others):
        return np.zeros((0, 2), np.int64)
    room_m, sigma_m = ROOM_SIGMAS * scatter_m, max(scatter_m, _LEAST_SCATTER_M)
    thickest_m = max(record.stem.radius_m for record in (*records, *others))
    here, there = (np.array([record.stem.centre[:2] for record in side]) for side in (records, others))
    gaps_m, near = cKDTree(there).query(
        here, _CANDIDATES, distance_upper_bound=room_m + FURTHEST_GAP_M + 2 * thickest_m
    )
    entries = [(_UNPAIRED + 1, k, len(others) + k) for k in range(len(records))]  # a cost of 0 would be no entry
    for k, rank in np.argwhere(np.isfinite(gaps_m)).tolist():
        one, other = records[k], others[near[k, rank]]
        replanted = one.fate.felled != other.fate.felled and not like_thickness(one.stem, other.stem)
        if same_stem(one.stem, other.stem, (), room_m) and not replanted:
            cost = (gaps_m[k, rank] / sigma_m) ** 2
            if one.stem.dbh_sigma_m and other.stem.dbh_sigma_m:
                cost += min(((one.stem.radius_m - other.stem.radius_m) / _RADIUS_SCATTER_M) ** 2, _ODD_DIAMETER)
            entries.append((_UNPAIRED * math.tanh(cost / _UNPAIRED) + 0.5, k, near[k, rank]))
    costs, rows, columns = zip(*entries, strict=True)
    pairs = np.column_stack(min_weight_full_bipartite_matching(csr_matrix((costs, (rows, columns)))))
    return pairs[pairs[:, 1] < len(others)]


def _stacked(first: Landmarks, second: Landmarks) -> Landmarks:
    names = ("centres", "leans", "radii_m", "sigmas_m")
    return Landmarks(*(np.concatenate([getattr(first, name), getattr(second, name)]) for name in names))
