"""Stems as odometry measures them and the map keeps them."""

from dataclasses import dataclass, field

import numpy as np

from tree_perception.core.arrays import Floats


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
    rooted: bool = True  # seen well, and down to the ground or from several places: surely no crane's head
    dbh_extrapolated: bool = False  # the diameter rests on sections at other heights alone
    height_m: float | None = None  # of the top above the ground, where it was seen
    pole: bool = False  # the crown's place was in view, and empty
    revokes_dbh: bool = False  # an earlier one was of a part: the stem is far out of round, or wider than its outline


def moved(sighting: Sighting, change: Floats) -> Sighting:
    """A sighting in another frame that is about as level."""
    centre, upward = np.array([[*sighting.centre.tolist(), 1.0], [*sighting.lean.tolist(), 1.0, 0.0]]) @ change[:3].T
    return Sighting(**vars(sighting) | {"centre": centre, "lean": upward[:2] / upward[2]})


@dataclass(frozen=True)
class Landmarks:
    """Stems to recognise a place by."""

    centres: Floats  # (n, 3) at breast height
    leans: Floats  # (n, 2)
    radii_m: Floats  # (n,)
    sigmas_m: Floats  # (n,)
