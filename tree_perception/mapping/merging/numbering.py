"""From groups of parts to the pieces of one saved map, with each tree once and every id unique."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.dates import YEAR_S
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.mapping.earth import ANCHOR, FLOWN
from tree_perception.mapping.merging.group import Group, Record
from tree_perception.mapping.merging.part import Part
from tree_perception.mapping.piece import COORDINATES, NO_HEIGHTS, Counters, Piece, SavedTree
from tree_perception.mapping.prior.heights import CURVE, TOPS, stand_curve, top_of
from tree_perception.mapping.tree import aged, combined, combined_fate

_MOST_KEPT_ID = 1_000_000  # a saved map's ids must leave room for those to come
_HEIGHT_NEIGHBOURS = 3


@dataclass(frozen=True)
class MergedPiece:
    """A group as a piece of the merged map."""

    piece: Piece
    group: Group
    records: Mapping[int, list[Record]]  # by the merged trees' ids, the latest last


class Numbering:
    """The first source keeps its ids and its pieces' numbers, and all else gets new ones."""

    def __init__(self, first: list[Part], counters: Counters) -> None:
        """`first` are the parts of the first input, and `counters` are its own if it is a saved map."""
        self.counters, self._own = replace(counters), set(first)
        self._shifts: dict[tuple[Path, int], int] = {}
        shifts = [stretch.shift for part in first for stretch in part.piece.path.values()]
        self.counters.next_shift = max([counters.next_shift, *(shift + 1 for shift in shifts)])
        if first[0].is_list:
            ids = first[0].piece.trees.keys()
            self._own = {first[0]} if 0 < min(ids) <= max(ids) <= _MOST_KEPT_ID else set()
            if self._own:
                self.counters.next_tree_id, self.counters.next_piece = max(ids) + 1, 2

    def piece(self, group: Group) -> MergedPiece:
        """Groups are numbered in the order of these calls."""
        frame = group.placements[0].part
        number = frame.piece.number if frame in self._own else self.counters.take("next_piece")
        records, trees = {}, {}
        for found in group.trees:
            own = [record for record in found if record.part in self._own]
            ids = [key for record in own for key in (record.id, *record.fate.former_ids)]
            tree_id = ids[0] if ids else self.counters.take("next_tree_id")
            records[tree_id] = _latest_last(found)
            trees[tree_id] = _one_tree(records[tree_id], tuple(sorted(ids[1:])))
        properties = _properties(group, frame in self._own) | {NO_HEIGHTS: not _fill_unknown(trees)}
        properties |= _flown_heights(records, trees)
        return MergedPiece(Piece(number, trees, *self._grids_and_paths(group), properties), group, records)

    def _grids_and_paths(self, group: Group) -> tuple[dict[int, Any], dict[int, Any]]:
        """Patches with higher ids lie on top, so the latest part's get the highest."""
        patches, path = {}, {}
        for placed in sorted(group.placements, key=lambda placed: placed.part.time_s or 0):
            laid = replace(placed.part.piece, trees={}).moved(placed.group_from_part)
            for key in sorted(laid.patches):
                patches[self.counters.take("next_part")] = laid.patches[key]
            for stretch in laid.path.values():
                path[self.counters.take("next_part")] = replace(stretch, shift=self.shift(placed.part, stretch.shift))
        return patches, path

    def shift(self, part: Part, shift: int) -> int:
        """The number in the merged map of one of the shifts of a part's source."""
        if part in self._own:
            return shift
        if (part.file, shift) not in self._shifts:
            self._shifts[part.file, shift] = self.counters.take("next_shift")
        return self._shifts[part.file, shift]


def _latest_last(records: list[Record]) -> list[Record]:
    """By their dates if all have one, and otherwise as their parts were named."""
    if all(record.part.time_s for record in records):
        return sorted(records, key=lambda record: record.part.time_s or 0)
    return sorted(records, key=lambda record: record.part.order)


def _one_tree(records: list[Record], former_ids: tuple[int, ...]) -> SavedTree:
    fate = records[0].fate
    if len(records) == 1 and fate.former_ids == former_ids:
        return SavedTree(records[0].stem, fate)
    for record in records[1:]:
        fate = combined_fate(fate, record.fate, record.id)
    is_pole = all(record.fate.pole for record in records)  # a tree that any part lists stays listed
    latest_s = max((record.part.time_s or 0 for record in records if record.stem.dbh_sigma_m), default=0)
    stems = [aged(stem, (latest_s - (part.time_s or latest_s)) / YEAR_S) for part, _, stem, _ in reversed(records)]
    return SavedTree(combined(stems, whole=True), replace(fate, former_ids=former_ids, pole=is_pole))


def _properties(group: Group, keeps_ids: bool) -> dict[str, Any]:
    """The frame's own, which may name its trees, and the first place on the Earth: a flight's, if a part has one."""
    frame = group.placements[0].part
    properties = dict(frame.piece.properties) if keeps_ids else {}
    if frame.coordinates:
        properties[COORDINATES] = frame.coordinates.as_json()
    anchored = [placed for placed in group.placements if placed.part.piece.anchor]
    flown = [placed for placed in anchored if placed.part.piece.properties.get(FLOWN)]
    if (placed := next(iter(flown + anchored), None)) and (anchor := placed.part.piece.anchor):
        properties |= {ANCHOR: anchor.moved(placed.group_from_part).as_json(), FLOWN: bool(flown)}
    return properties


def _flown_heights(records: Mapping[int, list[Record]], trees: Mapping[int, SavedTree]) -> dict[str, Any]:
    """Properties: each tree's top, from the latest of its parts that a flight gave one, and the curve of them all."""
    tops = {}
    for tree_id, found in records.items():
        for part, key, _, fate in found:
            if top := top_of((key, *fate.former_ids), part.piece.properties.get(TOPS) or {}):
                tops[str(tree_id)] = top
    if not tops:
        return {}
    return {TOPS: tops, CURVE: stand_curve(((key, *tree) for key, tree in trees.items()), tops)}


def _fill_unknown(trees: dict[int, SavedTree]) -> bool:
    """Let a tree without a lean stand upright, and one without a z on its neighbours' ground. False if none has a z."""
    centres = np.array([stem.centre for stem, _ in trees.values()]).reshape(-1, 3)
    known = np.isfinite(centres[:, 2])
    if known.any():
        count = min(_HEIGHT_NEIGHBOURS, known.sum())
        near = cKDTree(centres[known, :2]).query(centres[~known, :2], range(1, count + 1))[1]
        centres[~known, 2] = centres[known, 2][near].mean(axis=1)
    else:
        centres[:, 2] = BREAST_HEIGHT_M
    for (key, (stem, fate)), centre, has_z in zip(trees.items(), centres, known, strict=True):
        if not has_z or np.isnan(stem.lean[0]):
            trees[key] = SavedTree(replace(stem, centre=centre, lean=np.nan_to_num(stem.lean)), fate)
    return bool(known.any()) or not trees
