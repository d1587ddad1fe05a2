"""The stems and the ground of one scan position, and the rigid motion that lays them on those of another."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry import poses
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.clouds.methods import slices, voxels
from tree_perception.stems.clouds.plot import Plot
from tree_perception.stems.clouds.stand import distinct_stems

ROUNDS = 8
STEM_SCALE_M, GROUND_SCALE_M = 0.02, 0.05  # misses beyond these count for less
GROUND_REACH_M = 0.2  # two ground vertices this near are the same spot
GROUND_WEIGHT = 0.1
DAMPING = 1e-6


@dataclass(frozen=True)
class Landmarks:
    """The first three run alike."""

    places: Floats  # (n, 2) m, at breast height
    diameters_m: Floats  # (n,)
    axes: list[Floats]  # each (m, 3): the stem's foot, then the centres of its sections
    ground: Floats  # (k, 3) m

    def moved(self, motion: Floats) -> "Landmarks":
        axes = [poses.apply(motion, axis) for axis in self.axes]
        places = poses.apply(motion, np.column_stack([self.places, [axis[0, 2] for axis in self.axes]]))[:, :2]
        return Landmarks(places, self.diameters_m, axes, poses.apply(motion, self.ground))

    def with_new(self, other: "Landmarks", same_m: float) -> "Landmarks":
        """These, and the stems of `other` that are not among them."""
        new = np.flatnonzero(cKDTree(self.places).query(other.places)[0] > same_m)
        return Landmarks(
            np.vstack([self.places, other.places[new]]),
            np.concatenate([self.diameters_m, other.diameters_m[new]]),
            self.axes + [other.axes[index] for index in new],
            np.vstack([self.ground, other.ground]),
        )


def landmarks_of(plot: Plot, ground: Floats, settings: SurveySettings) -> Landmarks:
    """The measured stems of a plot. `ground` (k, 3) are the vertices of its ground."""
    candidates = slices.detect(plot, settings).candidates + voxels.detect(plot, settings).candidates
    stems = distinct_stems(plot, candidates, settings)
    return Landmarks(
        np.array([stem.position[:2] for stem in stems]).reshape(-1, 2),
        np.array([2 * stem.radius_at(stem.position[2])[0] for stem in stems]),
        [np.vstack([stem.at(stem.ground_z), stem.axis]) for stem in stems],
        ground,
    )


def fit_landmarks(source: Landmarks, target: Landmarks, pairs: Ints, guess: Floats) -> tuple[Floats, float]:
    """The transform (4, 4) of `source` onto `target`, and how far the paired axes then typically lie apart.

    The axes fix the place, the heading and the tilt. They say nothing about height, which the ground fixes.
    """
    motion, lookup = guess.copy(), cKDTree(target.ground[:, :2])
    motion[2, 3] += np.median([target.axes[b][0, 2] - source.axes[a][0, 2] for a, b in pairs])
    for step in range(ROUNDS):
        on_axes = [_axis_misses(poses.apply(motion, source.axes[a][1:]), target.axes[b][1:]) for a, b in pairs]
        points, misses = (np.vstack(parts) for parts in zip(*on_axes, strict=True))
        feet = poses.apply(motion, np.vstack([source.ground, [source.axes[a][0] for a in pairs[:, 0]]]))
        distances, nearest = lookup.query(feet[: -len(pairs), :2], distance_upper_bound=GROUND_REACH_M)
        met = np.append(np.isfinite(distances), np.ones(len(pairs), bool))
        levels = np.append(target.ground[nearest[met[: -len(pairs)]], 2], [target.axes[b][0, 2] for b in pairs[:, 1]])
        loose = 2.0 ** max(4 - step, 0)
        rows = [_rows(points, axis, misses[:, axis], STEM_SCALE_M * loose) for axis in (0, 1)]
        rows.append(GROUND_WEIGHT * _rows(feet[met], 2, levels - feet[met, 2], GROUND_SCALE_M * loose))
        system = np.vstack(rows)
        change = np.linalg.solve(system[:, :6].T @ system[:, :6] + DAMPING * np.eye(6), system[:, :6].T @ system[:, 6])
        motion = poses.transform(poses.rotation_from_vector(change[:3]), change[3:]) @ motion
    return motion, float(np.median(np.linalg.norm(misses, axis=1))) if len(misses) else float("nan")


def _axis_misses(source: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The source's centres (m, 3) within the target's heights, and the way (m, 2) from each to the target's axis."""
    source = source[(source[:, 2] >= target[0, 2] - 0.5) & (source[:, 2] <= target[-1, 2] + 0.5)]
    there = np.column_stack([np.interp(source[:, 2], target[:, 2], target[:, axis]) for axis in (0, 1)])
    return source, there - source[:, :2]


def _rows(points: Floats, axis: int, misses: Floats, scale_m: float) -> Floats:
    """Weighted equations (m, 7): how a small turn and shift move `points` along one axis, and how far they should."""
    along = np.broadcast_to(np.eye(3)[axis], points.shape)
    return np.column_stack([np.cross(points, along), along, misses]) / np.hypot(1, misses / scale_m)[:, None]
