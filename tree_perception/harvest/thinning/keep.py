"""The trees that `thinning.keep` marks, by places and areas in the map frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.settings.harvest import keep_shapes

PLACE_M = 0.5  # around a place


@dataclass(frozen=True)
class Shape:
    """A place, a line or an area, with a margin."""

    corners: Floats  # (n, 2)
    margin_m: float
    filled: bool = False


def covered(shapes: Sequence[Shape], xy: Floats) -> Mask:
    """Which of the places `xy` (n, 2) lie in any of the shapes."""
    places, inside = xy @ np.array([1, 1j]), np.zeros(len(xy), bool)
    for shape in shapes:
        corners = shape.corners @ np.array([1, 1j])
        starts = corners - places[:, None]
        ends = np.roll(starts, -1, axis=1) if shape.filled else np.column_stack([starts[:, 1:], starts[:, -1]])
        sides = ends - starts
        along = np.clip(-(starts * sides.conj()).real / (np.abs(sides) ** 2 + 1e-12), 0, 1)
        inside |= np.abs(starts + along * sides).min(axis=1) <= shape.margin_m
        if shape.filled:  # the outline winds around a place inside it
            inside |= np.abs(np.angle(ends * starts.conj()).sum(axis=1)) > np.pi
    return inside


def shapes_in_map(text: str) -> list[Shape]:
    """Those of the setting `thinning.keep`."""
    return [
        Shape(np.reshape(numbers, (-1, 2)), 0.0, filled=True)
        if len(numbers) > 3
        else Shape(np.array([numbers[:2]]), [*numbers, PLACE_M][2])
        for numbers in keep_shapes(text)
    ]
