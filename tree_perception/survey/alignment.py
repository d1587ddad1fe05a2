"""Scan positions that are not registered, laid on one another by their stems."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.blocks import gathered, sampled, with_points
from tree_perception.core.errors import InputError
from tree_perception.core.geometry import poses
from tree_perception.core.geometry.pattern import match_pattern
from tree_perception.core.geometry.voxels import voxel_keys
from tree_perception.core.records import Cloud
from tree_perception.settings import Settings
from tree_perception.stems.clouds.landmarks import Landmarks, fit_landmarks, landmarks_of
from tree_perception.survey.points import above_ground, rebased
from tree_perception.survey.tiles import Cutter, Progress, Tile

FOOTPRINT_CELL_M = 2.0
LEAST_OVERLAP = 0.2  # of the smaller footprint; adjacent tiles share less
REACH_M = 35.0  # from the middle of a scan: its stems are measured well within this
MOST_POINTS = 10_000_000  # within that reach
SAME_STEM_M = 0.2
LEAST_STEMS = 4
LEAST_STEMS_TO_REFUSE = 8  # in the overlap: fewer may fail to match by chance
REGISTERED_SHARE = 0.25  # of the stems in the overlap have a partner where they stand
REGISTERED_M = 0.03  # a smaller correction is within the error of the stems themselves
LEFT_OUT = (
    "Scan {} was left out: its stems match those of no other scan. Add a scan between them, "
    "or set survey.align=false if the scans are registered."
)
UNCHECKED = "Scan {} shows too few stems to be aligned by them, and is taken as registered."


@dataclass
class Alignment:
    """The clouds that make up the survey, about the first one's origin, and what was done to each."""

    clouds: list[Cloud] = field(default_factory=list)
    summary: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def align_clouds(clouds: list[Cloud], settings: Settings, progress: Progress) -> Alignment:
    """Registered scans and adjacent tiles stay as they are. A scan that fits nowhere is left out, with a warning."""
    clouds = [rebased(cloud, clouds[0].origin) for cloud in clouds]
    footprints = [_footprint(cloud.points) for cloud in clouds] if settings.survey.align and len(clouds) > 1 else []
    notes: list[dict[str, Any]] = [{"state": "as given"} for _ in clouds]
    marks, warnings = {}, []
    for k, footprint in enumerate(footprints):
        if any(_overlap(footprint, other) for other in footprints[:k] + footprints[k + 1 :]):
            progress(f"finding the stems of scan {k + 1} of {len(clouds)}", k / len(clouds))
            found = _landmarks(clouds[k], settings)
            if found and len(found.axes) >= LEAST_STEMS:
                marks[k] = found
            elif found:
                warnings.append(UNCHECKED.format(k + 1))
    while marks:  # each round starts from one scan, and takes in all that it leads to
        first = min(marks)
        known, covered = marks.pop(first), footprints[first]
        while placed := _next_placed(marks, footprints, known, covered):
            k, motion, notes[k] = placed
            clouds[k] = _moved(clouds[k], motion) if notes[k]["state"] == "aligned" else clouds[k]
            known = known.with_new(marks.pop(k).moved(motion), SAME_STEM_M)
            covered = np.union1d(covered, _footprint(clouds[k].points))
        for k in [k for k in marks if _overlap(footprints[k], covered)]:
            if _count_within(marks.pop(k), covered) >= LEAST_STEMS_TO_REFUSE:
                notes[k] = {"state": "left out"}
                warnings.append(LEFT_OUT.format(k + 1))
            else:
                warnings.append(UNCHECKED.format(k + 1))
    kept = [cloud for cloud, note in zip(clouds, notes, strict=True) if note["state"] != "left out"]
    return Alignment(kept, notes, warnings)


def _landmarks(cloud: Cloud, settings: Settings) -> Landmarks | None:
    """None for a flight strip, which comes georeferenced, and for what is as sparse."""
    sample = sampled(cloud.points, 10_000)[:, :2]
    x, y = np.median(sample, axis=0).tolist()
    held_m = np.quantile(np.abs(sample - (x, y)).max(axis=1), min(MOST_POINTS / len(cloud.points), 1))
    square = Tile((x, y), (x, y)).grown(min(float(held_m) + 1, REACH_M))
    near = gathered(Cutter(cloud).blocks(square), replace(cloud, intensity=None))
    try:
        returns, ground, _ = above_ground(near, settings)
    except InputError:
        return None
    if returns.profile.kind == "airborne" or not returns.profile.shows_stems:
        return None
    return landmarks_of(returns.plot(), ground.vertices, settings.survey)


def _next_placed(
    marks: dict[int, Landmarks], footprints: list[Ints], known: Landmarks, covered: Ints
) -> tuple[int, Floats, dict[str, Any]] | None:
    """The first scan whose stems are among the `known`, the motion that takes it there, and a note of it."""
    for k, own in marks.items():
        distances, nearest = cKDTree(known.places).query(own.places, distance_upper_bound=SAME_STEM_M)
        pairs = np.column_stack([np.arange(len(nearest)), nearest])[np.isfinite(distances)]
        guess: Floats = np.eye(4)
        if len(pairs) < max(LEAST_STEMS, REGISTERED_SHARE * _count_within(own, covered)):
            if not _overlap(footprints[k], covered):
                continue
            match = match_pattern(
                own.places, known.places, source_diameters_m=own.diameters_m, target_diameters_m=known.diameters_m
            )
            if match is None:
                continue
            pairs, guess = match.pairs, match.target_from_source
        motion, rms_m = fit_landmarks(own, known, pairs, guess)
        feet = np.array([own.axes[index][0] for index in pairs[:, 0]])
        note = {"state": "registered", "shared_stems": len(pairs), "rms_m": rms_m}
        if math.sqrt(((poses.apply(motion, feet) - feet) ** 2).sum(axis=1).mean()) <= REGISTERED_M:
            return k, np.eye(4), note
        return k, motion, note | {"state": "aligned", "survey_from_scan": motion.tolist()}
    return None


def _moved(cloud: Cloud, motion: Floats) -> Cloud:
    return with_points(cloud, lambda points: poses.apply(motion.astype(np.float32), points))


def _cells(xy: Floats) -> Ints:
    return voxel_keys(np.column_stack([xy[:, :2], np.zeros(len(xy))]), FOOTPRINT_CELL_M)


def _footprint(points: Floats) -> Ints:
    return np.unique(_cells(sampled(points, 200_000)))


def _overlap(first: Ints, second: Ints) -> bool:
    return len(np.intersect1d(first, second, assume_unique=True)) >= LEAST_OVERLAP * min(len(first), len(second))


def _count_within(marks: Landmarks, footprint: Ints) -> int:
    return int(np.isin(_cells(marks.places), footprint).sum())
