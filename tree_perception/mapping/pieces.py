"""The whole map: the piece that is being worked on, the others, and when they join or come apart.

Work always goes into the current piece. Nothing is placed by a guess, and nothing waits for a place.
"""

import math
from collections import defaultdict, deque
from dataclasses import replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply, inverse, transform
from tree_perception.mapping import recognition
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.mapping.mosaic import seen_area
from tree_perception.mapping.piece import Piece, SavedMap
from tree_perception.mapping.recognition import Hint, Match
from tree_perception.mapping.stand_map import Join, StandMap
from tree_perception.mapping.tree import MappedTree
from tree_perception.settings import Settings

_SOUGHT_AT_ONCE = 3  # pieces, besides the one with the map's frame: many take turns
_FIX_DOUBT = 3.0  # under a canopy a fix is that much worse than the receiver claims
_CHECKED_M, _CHECKED_RADIUS_M = 10.0, 0.05  # trees so near the machine and so thick are seldom missed by a pass
_LEAST_MISSING = 12  # trees that a joined piece lacks on ground that it has seen, to contradict the join
_SAME_MATCH_M = 3.0


class Pieces:
    """It goes on from a `saved` map, which may be empty."""

    def __init__(self, settings: Settings, saved: SavedMap) -> None:
        self._settings, self.counters = settings, replace(saved.counters)
        self.shift = self.counters.take("next_shift")
        self.others = dict(saved.pieces)  # that have not joined the current one
        self.frame = saved.frame  # the piece whose frame is the map's; None until there is one
        self.properties = dict(saved.properties)
        self.current: StandMap | None = None
        self._earlier_loops = 0
        self.parted = 0  # joins that later evidence has contradicted
        self._set_aside, self._saved_aside = set(saved.set_aside), saved.set_aside
        self._first_new = self.counters.next_piece
        self._suggestion: tuple[Floats, float, float] | None = None
        self._begin_search()

    def _begin_search(self) -> None:
        self._began_s, self._turns = math.inf, deque(sorted(self.others, reverse=True))
        self._hint: Hint | None = None
        self._refused: defaultdict[int, list[Match]] = defaultdict(list)  # by piece

    @property
    def in_map(self) -> bool:
        """Whether the current piece lies in the map's frame."""
        return self.current is not None and self.current.number == self.frame

    @property
    def knows_map_frame(self) -> bool:
        """Whether it does so to within centimetres, and not by GNSS alone."""
        stand = self.current
        return stand is not None and self.in_map and (stand.own_number == self.frame or stand.placement.knows_joined)

    @property
    def has_work(self) -> bool:
        """Whether a scan has been mapped since the map was opened."""
        return self.counters.next_piece > self._first_new

    @property
    def loops(self) -> int:
        """How many have been closed since then."""
        return self._earlier_loops + (self.current.placement.loops if self.current else 0)

    def begin(self, position: Floats) -> StandMap:
        """Odometry starts at `position`, or starts anew after a loss."""
        self._put_current_away()
        self.current = StandMap(self._settings, self.counters, self.shift, position)
        # A start that has no stem to be found by, and that no earlier shift has seen, does not keep the frame.
        if self.frame is None or (self.frame >= self._first_new and not self.others[self.frame].is_recognisable):
            self.frame = self.current.number
        self._begin_search()
        return self.current

    def reset(self) -> None:
        """Let the next piece begin a new map. Those so far are kept, but no longer sought."""
        self._put_current_away()
        self._set_aside, self.frame = set(self.others), None
        self.shift = self.counters.take("next_shift")

    def confirm_reset(self) -> None:
        """Until this is called, the file goes on with the map from before a reset when it is next opened."""
        if self.frame is not None:
            self._saved_aside = frozenset(self._set_aside)

    def suggest(self, map_from_sensor: Floats, sigma_m: float, sigma_rad: float) -> None:
        """Say about where in the map's frame the sensor is at the next keyframe."""
        self._suggestion = map_from_sensor, sigma_m, sigma_rad

    def add(self, keyframe: Keyframe) -> bool:
        """Place a keyframe in the current piece, and seek the others. True if pieces have joined or come apart."""
        stand = self.current
        assert stand
        new_node, suggested = stand.place(keyframe), self._suggestion is not None
        if (
            new_node
            and stand.joins
            and self._check_joins(stand, stand.trees.near(stand.graph.to_map(-2, stand.graph.places[-2]), _CHECKED_M))
        ):
            return True
        if self._suggestion:
            pose, *sigmas = self._suggestion
            self._hint, self._suggestion = recognition.hint(pose, keyframe.pose.motion.pose(), *sigmas), None
        self._began_s = min(self._began_s, keyframe.time_s)
        early = keyframe.time_s - self._began_s <= self._settings.tracking.resume_after_s
        return (new_node or suggested or early) and self._seek(stand, keyframe, new_node)

    def as_saved(self) -> SavedMap:
        """The whole map as it is now."""
        current = {self.current.number: self.current.as_piece()} if self.current else {}
        return SavedMap(self.others | current, replace(self.counters), self._saved_aside, dict(self.properties))

    def _put_current_away(self) -> None:
        if stand := self.current:
            self._earlier_loops = self.loops
            self.others[stand.number], self.current = stand.as_piece(), None

    def _seek(self, stand: StandMap, keyframe: Keyframe, new_node: bool) -> bool:
        sought = self.others.keys() - self._set_aside
        turns = [k for k in self._turns if k in sought - {self.frame}][:_SOUGHT_AT_ONCE]
        if turns:
            self._turns.rotate(-self._turns.index(turns[-1]) - 1)
        joined = False
        for number in [*sought & {self.frame}, *turns]:
            match = self._find(stand, self.others[number], keyframe, new_node)
            if match and not any(_alike(match, refused) for refused in self._refused[number]):
                self._join(stand, number, match)
                self._check_joins(stand, [tree for tree in stand.trees.by_id.values() if tree.likely])
                joined = True
        return joined

    def _find(self, stand: StandMap, piece: Piece, keyframe: Keyframe, new_node: bool) -> Match | None:
        node, seen, match = stand.graph.latest, keyframe.landmarks, None
        if piece.is_recognisable:
            if hint := (self._hint if piece.number == self.frame else None) or _hint_by_fix(piece, keyframe):
                match = recognition.near_hint(piece, seen, node, keyframe.pose.motion.position, hint)
            match = match or recognition.anywhere(piece, seen, node, stand.map_from_odom)
        if match is None and new_node and stand.earth.anchor:
            return recognition.on_the_earth(piece, stand.earth.anchor, stand.way(), node, stand.map_from_odom)
        return match

    def _join(self, stand: StandMap, number: int, match: Match) -> None:
        """The frame is the map's if either has that, and else the older piece's."""
        in_its_frame = number == self.frame or (stand.number != self.frame and number < stand.number)
        stand.join(self.others.pop(number), match, in_its_frame)

    def _check_joins(self, stand: StandMap, trees: list[MappedTree]) -> bool:
        """Hold these trees against the pieces that have joined. True if a join has come apart.

        Trees are felled, but none appears. So a join is false if most of the trees that were found on the other piece's
        ground are not in it.
        """
        contradicted = set()
        for number, join in stand.joins.items():
            _compare(join, trees)
            missing = len(join.found) - sum(join.found.values())
            if missing >= max(_LEAST_MISSING, len(join.found) / 2):
                contradicted.add(number)
        if not contradicted:
            return False
        self.parted += len(contradicted)
        for join in stand.come_apart():
            self.others[number := join.piece.number] = join.piece
            if number in contradicted:
                self._refused[number].append(join.match)
            else:
                self._join(stand, number, join.match)
        return True


def _hint_by_fix(piece: Piece, keyframe: Keyframe) -> Hint | None:
    if not (keyframe.fixes and (anchor := piece.anchor)):
        return None
    fix, rotation = keyframe.fixes[-1], keyframe.pose.motion.rotation
    place = anchor.to_map(np.nan_to_num(fix.place))[0]
    sigma_m = math.hypot(_FIX_DOUBT * fix.claimed_m, anchor.sigma_m(place))
    return recognition.hint(transform(rotation, place), transform(rotation, fix.antenna), sigma_m, math.pi)


def _alike(one: Match, other: Match) -> bool:
    return math.dist(apply(one.piece_from_odom, one.at), apply(other.piece_from_odom, one.at)) < _SAME_MATCH_M


def _compare(join: Join, trees: list[MappedTree]) -> None:
    """Note of each measured tree that the current piece has seen on the other's ground whether that has it too."""
    measured = (tree for tree in trees if tree.stem.dbh_sigma_m and tree.stem.radius_m >= _CHECKED_RADIUS_M)
    own = [(tree, visits[0]) for tree in measured if (visits := [v for v in tree.visits if v.piece is None])]
    if not own:
        return
    xy = apply(inverse(join.map_from_piece), np.array([tree.stem.centre for tree, _ in own]))[:, :2]
    if grids := join.piece.grids(np.array([xy.min(axis=0) - _CHECKED_M, xy.max(axis=0) + _CHECKED_M])):
        for (tree, visit), on_its_ground in zip(own, seen_area(grids, xy)[1], strict=True):
            if on_its_ground:
                join.found[visit.sighting.key] = any(other.piece == join.piece.number for other in tree.visits)
