"""How one tree is taken: the head's way in, the grip, and the direction in which it falls."""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.poses import transform
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.harvest.crane_space import (
    AT_STEM_M,
    EMPTY,
    LAYER_M,
    LAYERS,
    LOWEST_M,
    SOLID_SHARE,
    STEM_LAYERS,
    UNSEEN,
    CraneSpace,
)
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting

_HEAD_HEIGHT_M = 1.4
_LIFTS_M = (0.0, 0.5, 1.0, 1.5, 2.0)  # above the grip, at which the head may come in over slash, stones and bushes
_BOOM_HEIGHT_M, _BOOM_SHARE = 4.0, 0.5  # above the head the boom needs room too, but only this share of its width
_BRANCHES_M = 1.0  # around its bark: the head pushes through the twigs of the tree that it takes, and of undergrowth
_STANDING_LAYERS, _OPAQUE_SHARE = 2, 0.8  # a rock, a high stump or a person stops nearly all rays in one of these
_FALLS = np.exp(1j * np.radians(np.arange(0, 360, 5)))
_CROWN_M = 1.0  # beside a falling stem, within which its crown damages a tree
_MACHINE_M = 4.0  # around the crane's foot, where nothing may fall
_TURN_COST, _LEAN_COST = (
    0.3,
    2.0,
)  # in trees: for a fall that is not away from the machine, and against each m/m of lean
_CHANGE_COST = 0.5  # by which another direction must be better than the one that was given


class Ways:
    """The straight, level ways from the crane's foot, as wide as the head.

    `stems` are all that stand around, and `is_tree` is False for those of them that are undergrowth.
    """

    def __init__(self, foot: Floats, stems: list[Sighting], is_tree: Mask, space: CraneSpace, settings: Settings):
        self._foot, self._is_tree, self._half_m = complex(*foot[:2]), is_tree, settings.thinning.head_width_m / 2
        self._from_m = max(settings.machine.min_reach_m, settings.machine.footprint_m / 2)
        self._places = np.array([complex(*stem.centre[:2]) for stem in stems]) - self._foot
        self._leans = np.array([complex(*stem.lean) for stem in stems])
        self._radii_m = np.array([stem.radius_m + 2 * stem.sigma_m for stem in stems])
        self._grip_m = settings.thinning.grip_height_m
        unclear = (kinds := space.kinds) != EMPTY
        rows = unclear.any(axis=1)
        self._columns, self._unclear = space.feet[rows, :2] @ np.array([1, 1j]) - self._foot, unclear[rows]
        self._unseen, self._solid = kinds[rows] == UNSEEN, space.shares[rows] >= SOLID_SHARE
        self._space, self._rows = space, np.flatnonzero(rows)

    def trees_before(self, row: int) -> list[int]:
        """The rows of the other trees that stand in the way to one of the stems."""
        heights_m = np.array([[self._grip_m], [self._grip_m + _LIFTS_M[-1] + _HEAD_HEIGHT_M], [_BOOM_HEIGHT_M]])
        places = self._places + (heights_m - BREAST_HEIGHT_M) * self._leans
        room_m = self._half_m * np.array([[1.0], [1.0], [_BOOM_SHARE]]) + self._radii_m
        in_the_way = self._in_the_way(row, places, room_m, 0.0)
        in_the_way[:, row] = False
        return [int(k) for k in np.flatnonzero(in_the_way.any(axis=0) & self._is_tree)]

    def lift_m(self, row: int, was_open: bool, on_road: bool = False) -> float | None:
        """The least height above the grip at which rays have shown the way, and that down the stem, to be empty.

        None if there is no such height. Twigs do not close again a way that `was_open`. The machine must pass
        where a tree is `on_road`, so only what is opaque or may be a tree closes the way to that.
        """
        on_way = self._in_the_way(row, self._columns, self._half_m, self._from_m)
        gaps_m = np.abs(self._columns[on_way, None] - self._places) - self._radii_m
        own_m, undergrowth_m = gaps_m[:, [row]], gaps_m[:, ~self._is_tree].min(axis=1, initial=np.inf, keepdims=True)
        twigs = ~self._solid[on_way] & (was_open | (np.minimum(own_m, undergrowth_m) < _BRANCHES_M))
        unseen = self._unseen[on_way]
        if on_road:
            unseen = unseen & self._unclear[on_way, :1]  # nothing stands on a foot that was seen to be empty
            is_opaque = (self._space.shares[self._rows[on_way], :_STANDING_LAYERS] >= _OPAQUE_SHARE).any(axis=1)
            is_no_tree = ~self._space.may_hold_trees(self._rows[on_way])
            twigs[is_no_tree & ~is_opaque] = True
            twigs[is_no_tree, STEM_LAYERS:] = True
        gives_way = (own_m <= AT_STEM_M) | ~unseen & (twigs | (undergrowth_m < AT_STEM_M))
        blocks, at_stem = self._unclear[on_way] & ~gives_way, own_m[:, 0] < self._half_m
        over_slash = self._layers(_LIFTS_M[1]).start  # the head settles into what is lower
        for lift_m in _LIFTS_M:
            layers = self._layers(lift_m)
            if not (blocks[:, layers].any() or blocks[at_stem, over_slash : layers.stop].any()):
                return lift_m
        return None

    def fall_rad(self, row: int, length_m: float, values: Floats, given_rad: float | None) -> float:
        """The direction in which a stem strikes the least of the others' `values`, and never the machine."""
        others = (self._places - self._places[row]) / _FALLS[:, None]
        struck = (others.real > 0) & (others.real < length_m) & (np.abs(others.imag) < _CROWN_M + self._radii_m)
        directness = 2 - np.abs(others.imag) / (_CROWN_M + self._radii_m)  # a full hit counts twice as much as a graze
        machine = -self._places[row] / _FALLS
        costs = (struck * directness) @ values / 2 + _TURN_COST * (1 + machine.real / np.abs(machine)) / 2
        costs -= _LEAN_COST * (self._leans[row] / _FALLS).real
        costs[(machine.real > 0) & (np.abs(machine.imag) < _MACHINE_M)] = np.inf
        if given_rad is not None:
            costs[np.argmax((_FALLS * np.exp(-1j * given_rad)).real)] -= _CHANGE_COST
        return float(np.angle(_FALLS[costs.argmin()]))

    def _layers(self, lift_m: float) -> slice:
        """Of the voxels, that the head passes through so high above the grip."""
        lowest = min(int((self._grip_m + lift_m - LOWEST_M) / LAYER_M), LAYERS - 1)
        return slice(lowest, lowest + math.ceil(_HEAD_HEIGHT_M / LAYER_M))

    def _in_the_way(self, row: int, places: Floats, room_m: Floats | float, from_m: float) -> Mask:
        range_m = abs(self._places[row])
        turned = places * range_m / self._places[row]
        return (turned.real > from_m) & (turned.real < range_m) & (np.abs(turned.imag) < room_m)


def grip_pose(stem: Sighting, here: Floats, height_m: float) -> Floats:
    """On the stem's axis `height_m` above the ground, with z along the stem and x away from `here`."""
    rise = np.append(stem.lean, 1.0)
    upward = rise / np.linalg.norm(rise)
    left = np.cross(upward, np.append(stem.centre[:2] - here, 0.0))
    left /= np.linalg.norm(left)
    axes = np.column_stack([np.cross(left, upward), left, upward])
    return transform(axes, stem.centre + rise * (height_m - BREAST_HEIGHT_M))
