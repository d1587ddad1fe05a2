"""The stems that odometry follows, as a keyframe carries them to the map."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.poses import apply
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.stems import shape
from tree_perception.stems.records import Landmarks

_PLACE, _LEAN, _BEND = ([shape.X + k, shape.Y + k] for k in range(3))


@dataclass(frozen=True)
class FollowedStems:
    """One row for each stem, in odom. It holds all that is known of them, so a later one replaces an earlier one."""

    keys: Ints  # never used twice
    feet: Floats  # (n, 3), from which shapes and returns are measured
    grounds_m: Floats  # how far the ground has proved to lie above each foot
    shapes: Floats  # (n, shape.TERMS)
    sigmas_m: Floats  # of the axis' place
    spans_m: Floats  # (n, 2) heights between which it was seen
    rays: Floats  # (n, rays.COUNTS) what the rays did there, weighed by viewpoint
    ridges: Floats  # (n, walls.COLUMNS) what was seen of walls at it and around it
    viewpoints: Floats  # how many it was seen from
    baselines_m: Floats  # how far from the first of them the others lie
    shares: Floats  # of the returns near it, those that lie on it
    noises_m: Floats  # of the ranges, by which that was judged
    outlined: Floats  # rays that have passed its less seen side, while others passed the other
    returns: NDArray[np.object_]  # each an even sample (m, shape.RETURN_TERMS) of the returns on and near it
    sampled: Ints  # how many returns that is a sample of

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Ints | Mask) -> "FollowedStems":
        return FollowedStems(*(getattr(self, field.name)[rows] for field in fields(self)))

    def at_breast(self) -> Landmarks:
        """The axes and radii at breast height."""
        return at_breast(self.feet, self.grounds_m, self.shapes, self.spans_m, self.sigmas_m)

    def moved(self, change: Floats) -> "FollowedStems":
        """After a small rigid motion."""
        centres, shapes = self.at_breast().centres, self.shapes.copy()
        tilt = change[:2, 2] / change[2, 2]
        shapes[:, _LEAN] += tilt
        shapes[:, _PLACE] += (shape.PIVOT_M - BREAST_HEIGHT_M) * tilt
        return replace(self, feet=self.feet + apply(change, centres) - centres, shapes=shapes)


def joined(parts: Sequence[FollowedStems]) -> FollowedStems:
    """All the stems of `parts`, each as the first that has it gives it."""
    if len(parts) == 1:
        return parts[0]
    columns = ([getattr(part, field.name) for part in parts] for field in fields(FollowedStems))
    every = FollowedStems(*map(np.concatenate, columns))
    return every[np.unique(every.keys, return_index=True)[1]]


def at_breast(feet: Floats, grounds_m: Floats, shapes: Floats, spans_m: Floats, sigmas_m: Floats) -> Landmarks:
    """Stems as landmarks. The lean is that in the middle of what was seen."""
    heights_m = BREAST_HEIGHT_M + grounds_m
    rises_m = (heights_m - shape.PIVOT_M)[:, None]
    place, lean, bend = shapes[:, _PLACE], shapes[:, _LEAN], shapes[:, _BEND]
    centres = feet + np.column_stack([place + rises_m * (lean + rises_m * bend), heights_m])
    middles_m = spans_m.mean(axis=1, keepdims=True) - shape.PIVOT_M
    return Landmarks(centres, lean + 2 * middles_m * bend, shape.radii_at(shapes, heights_m), sigmas_m)
