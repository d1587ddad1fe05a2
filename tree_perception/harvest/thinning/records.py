"""What thinning advice is made from, and what it says."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Literal

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import Tree


class Reason(str, Enum):
    """Why a tree is to be cut or left. The values are written to `trees.csv`."""

    ROAD = "on the strip road"
    SUPPRESSED = "beside a larger tree"
    CROWDED = "crowded"
    CROP = "crop tree"
    KEPT = "marked to keep"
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


@dataclass(frozen=True)
class Guidance:
    """What the operator is told at one place. What is not known is None."""

    next_tree: int | None = None  # its id
    map_from_grip: Floats | None = None  # on its axis at the grip height: z along the stem, x away from the machine
    standing: Density | None = None
    planned: Density | None = None  # once the advised trees are cut
    last_road_m: float | None = None  # to the nearest earlier strip road alongside
    why_no_tree: str = "none to cut has a clear way"  # while there is no `next_tree`
    warning: str = ""  # why the advice stops short of the target, or is not given
