"""What thinning advice is made from, and what it says."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import Tree
from tree_perception.stems.records import Sighting

if TYPE_CHECKING:
    from tree_perception.harvest.crane_space import CraneSpace

_HALTING_M = 6.0  # of clear road, from the middle of the chassis


class Reason(str, Enum):
    """Why a tree is to be cut or left. The values are written to `trees.csv`."""

    ROAD = "on the strip road"
    SUPPRESSED = "beside a larger tree"
    CROWDED = "crowded"
    CROP = "crop tree"
    KEPT = "marked to keep"
    SKIPPED = "skipped by the operator"
    OUTSIDE = "outside the boundary"
    NO_GO = "in a no-go area"
    LIMIT = "removal limit reached"
    UNDERGROWTH = "undergrowth"
    UNSURE = "too poorly seen to cut"

    @property
    def advice(self) -> Literal["cut", "leave"]:
        """What follows from it."""
        return "cut" if self in (Reason.ROAD, Reason.SUPPRESSED, Reason.CROWDED) else "leave"

    def given_to(self, tree: Tree) -> Tree:
        """A tree's row with this advice."""
        return replace(tree, advice=self.advice, advice_reason=self.value)


@dataclass(frozen=True)
class Stems:
    """The trees around the machine, in the map frame."""

    ids: Ints
    xy: Floats  # (n, 2)
    dbh_m: Floats  # the best guess, also where no DBH is reported
    felled: Mask
    sure: Mask  # seen well enough to be named for cutting
    kept: Mask  # by the user

    @property
    def basal_area_m2(self) -> Floats:
        """Of each."""
        return np.pi / 4 * self.dbh_m**2


@dataclass(frozen=True)
class Density:
    """Of the stems that count, in the area seen within the crane's reach."""

    stems_per_ha: float
    basal_area_m2_per_ha: float


class LastSeen(NamedTuple):
    """What a scan needs, to tell whether a tree is still there."""

    stem: Sighting  # in odom
    rays: Floats  # this and the rest as in its `Fate`
    stood_s: float
    at_butt: Floats | tuple[int, ...] = (0, 0, 0)


@dataclass(frozen=True)
class Target:
    """A tree to cut that the crane can take. Azimuths are anticlockwise from the map's x axis."""

    id: int
    map_from_grip: Floats  # on its axis at the grip height: z along the stem, x away from the crane's foot
    dbh_m: float | None
    sigma_m: float  # of its place
    approach_azimuth_deg: float  # in which the head moves in
    approach_lift_m: float  # above the grip, at which it does so. It is lowered at the stem
    fall_azimuth_deg: float
    chosen: bool  # by the operator or a planner
    seen: LastSeen


@dataclass(frozen=True)
class Guidance:
    """What the operator is told at one place. What is not known is None."""

    next_tree: int | None = None  # its id
    map_from_grip: Floats | None = None  # on its axis at the grip height: z along the stem, x away from the machine
    standing: Density | None = None
    planned: Density | None = None  # once the advised trees are cut
    road_ahead: Floats | None = None  # (n, 3) on the ground, onward from the chassis
    last_road_m: float | None = None  # to the nearest earlier strip road alongside
    why_no_tree: str = ""  # while there is no `next_tree`
    warning: str = ""  # why the advice stops short of the target, or is not given
    targets: tuple[Target, ...] = ()  # best first: `next_tree` is the first of them
    crane_space: "CraneSpace | None" = None
    road_clear_m: float | None = None  # of `road_ahead`, up to the first tree that still stands on it
    tree_on_road: int | None = None  # that tree's id
    site_lines: Mapping[str, list[Floats]] | None = None  # the site's roads and outlines (n, 2), by kind

    @property
    def blocker(self) -> int | None:
        """The `tree_on_road`, if it is so near that the machine is about to halt before it."""
        return self.tree_on_road if (self.road_clear_m or 0.0) <= _HALTING_M else None

    def with_targets(self, targets: Sequence[Target], why_none: str) -> "Guidance":
        """The same guidance for other targets."""
        if not targets:
            return replace(self, targets=(), next_tree=None, map_from_grip=None, why_no_tree=why_none)
        first = targets[0]
        return replace(
            self, targets=tuple(targets), next_tree=first.id, map_from_grip=first.map_from_grip, why_no_tree=""
        )
