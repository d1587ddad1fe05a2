"""Stems as odometry measures them and the map keeps them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from tree_perception.core.geometry.pattern_index import Pattern


@dataclass(frozen=True)
class Sighting:
    """A stem as it was measured during one pass."""

    key: int  # the same for as long as odometry follows the stem
    centre: Floats  # (3,) at breast height
    lean: Floats  # (2,) of x and y for each metre of height
    radius_m: float  # good enough to find the stem again, even where the DBH is not given
    sigma_m: float  # of the centre
    dbh_sigma_m: float | None = None  # None if twice the radius is no measurement
    curve: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # height, diameter and its deviation
    confidence: float = 1.0  # the probability that it is a tree
    dbh_extrapolated: bool = False  # the diameter rests on sections at other heights alone
    seen_to_m: float = 0.0  # the height up to which returns lay on it
    like_post: bool = False  # it is slender and upright, and stands in a street or a yard


def moved(sighting: Sighting, change: Floats) -> Sighting:
    """A sighting in another frame that is about as level."""
    centre, upward = np.array([[*sighting.centre.tolist(), 1.0], [*sighting.lean.tolist(), 1.0, 0.0]]) @ change[:3].T
    return Sighting(**vars(sighting) | {"centre": centre, "lean": upward[:2] / upward[2]})


@dataclass(frozen=True)
class Landmarks:
    """Stems to recognise a place by. A z, lean or radius that is unknown is NaN."""

    centres: Floats  # (n, 3) at breast height
    leans: Floats  # (n, 2)
    radii_m: Floats  # (n,)
    sigmas_m: Floats  # (n,)

    def __getitem__(self, rows: Ints | Mask) -> "Landmarks":
        return Landmarks(self.centres[rows], self.leans[rows], self.radii_m[rows], self.sigmas_m[rows])

    @cached_property
    def pattern(self) -> "Pattern":
        """The index for recognition. It is built on first use, so keep landmarks that are searched often."""
        from tree_perception.core.geometry.pattern_index import Pattern  # SciPy takes long to import

        return Pattern(self.centres[:, :2], 2 * self.radii_m)
