"""A map is made of pieces. This is one that is not being worked on, and the whole map as its file keeps it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.records import Grids, Tree
from tree_perception.mapping.earth import ANCHOR, on_earth
from tree_perception.mapping.mosaic import Patch, mosaic
from tree_perception.mapping.path import PathPart
from tree_perception.mapping.prior.heights import Heights
from tree_perception.mapping.tree import Fate, landmarks_of, obstacle_discs, tree_row
from tree_perception.stems.records import Landmarks, Sighting, moved

COORDINATES = "coordinates"  # among a piece's properties: those of the list that gave it its frame
NO_HEIGHTS = "no_heights"  # among the properties of a piece that was merged from lists without a z
_RECOGNISABLE = 5  # standing stems, without which a piece cannot be found again


class SavedTree(NamedTuple):
    """A tree in its piece's frame."""

    stem: Sighting
    fate: Fate


@dataclass(frozen=True, eq=False)
class Piece:
    """A stretch that was tracked without a break, or several that have joined, in a level frame of its own.

    Nothing in it is ever changed. All ids are those of the whole map.
    """

    number: int
    trees: Mapping[int, SavedTree] = field(default_factory=dict)
    patches: Mapping[int, Patch] = field(default_factory=dict)  # of the grids: those with higher ids lie on top
    path: Mapping[int, PathPart] = field(default_factory=dict)
    properties: Mapping[str, Any] = field(default_factory=dict)  # what else was estimated, fit for JSON

    @property
    def is_empty(self) -> bool:
        """Whether it holds no work."""
        return not (self.trees or self.patches or self.path)

    @property
    def is_recognisable(self) -> bool:
        """Whether it has stems enough to be found again."""
        return len(self.landmarks.centres) >= _RECOGNISABLE

    @cached_property
    def landmarks(self) -> Landmarks:
        """The stems that stand."""
        marks = landmarks_of(self._standing)
        if self.properties.get(NO_HEIGHTS):  # or else sloping ground would be tilted level to fit them
            marks.centres[:, 2] = np.nan
        return marks

    @cached_property
    def anchor(self) -> Anchor | None:
        """Of its frame on the Earth."""
        return Anchor.from_json(self.properties.get(ANCHOR))

    @cached_property
    def rows(self) -> list[Tree]:
        """The tree list, in order of id."""
        rows = [tree_row(k, *self.trees[k]) for k in sorted(self.trees) if not self.trees[k].fate.pole]
        return Heights().given_to(on_earth(rows, self.anchor) if self.anchor else rows, self.properties)

    def grids(self, limits: Floats | None = None) -> Grids | None:
        """Occupancy, elevation and slope, within `limits` (2, 2) or of all."""
        return mosaic([self.patches[k] for k in sorted(self.patches)], self._obstacles, limits)

    def moved(self, change: Floats) -> "Piece":
        """In another frame that is about as level. Of the properties, only the anchor is moved."""
        return Piece(
            self.number,
            {k: SavedTree(moved(stem, change), fate) for k, (stem, fate) in self.trees.items()},
            {k: replace(patch, map_from_patch=change @ patch.map_from_patch) for k, patch in self.patches.items()},
            {k: part.moved(change) for k, part in self.path.items()},
            {**self.properties, **({ANCHOR: self.anchor.moved(change).as_json()} if self.anchor else {})},
        )

    @property
    def _standing(self) -> list[Sighting]:
        return [stem for stem, fate in self.trees.values() if not fate.felled]

    @cached_property
    def _obstacles(self) -> Floats:
        return obstacle_discs(self._standing)


@dataclass
class Counters:
    """The next number of each kind. None is used twice in a map."""

    next_tree_id: int = 1
    next_piece: int = 1
    next_part: int = 1  # for patches and for the parts of paths
    next_shift: int = 1  # a shift is all that was tracked from opening the map to closing it

    def take(self, name: str) -> int:
        """The next number of the counter with this name."""
        number: int = getattr(self, name)
        setattr(self, name, number + 1)
        return number


@dataclass(frozen=True)
class SavedMap:
    """All that a map's file holds."""

    pieces: Mapping[int, Piece] = field(default_factory=dict)  # by number
    counters: Counters = field(default_factory=Counters)
    set_aside: frozenset[int] = frozenset()  # the pieces from before a reset: they are kept, but never sought
    properties: Mapping[str, Any] = field(default_factory=dict)  # of the machine, such as its lidars' calibration

    @property
    def frame(self) -> int | None:
        """The piece whose frame is the map's: the first that can be recognised, or else the first."""
        in_use = sorted(self.pieces.keys() - self.set_aside)
        return next((number for number in in_use if self.pieces[number].is_recognisable), min(in_use, default=None))


def latest_stamp_s(pieces: Iterable[Piece]) -> float:
    """Of all that they have seen."""
    stamps_s = [-np.inf]
    for piece in pieces:
        stamps_s += [part.poses[-1, 0] for part in piece.path.values()]
        stamps_s += [fate.gone_s for _, fate in piece.trees.values() if fate.gone_s is not None]
    return float(max(stamps_s))
