"""A survey's points with their tree, their class and their height above the ground."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.voxels import voxel_keys
from tree_perception.io.laz import write_laz
from tree_perception.stems.clouds.crowns import voxel_m
from tree_perception.survey.detect import Survey
from tree_perception.survey.points import BLOCK, GROUND_LAYER_M, heights_above

# ASPRS classes. It has none for stems, and leaves those from 64 on to the user.
UNASSIGNED, GROUND, LOW_VEGETATION, CROWN, STEM = 1, 2, 3, 5, 64
LOW_VEGETATION_M = 2.0
AXIS_STEP_M = 0.05
BARK_M = 0.04


def label_points(survey: Survey) -> tuple[Ints, Ints, Floats]:
    """For each point of `survey.cloud`: its tree's id or 0, its class, and its height above the ground."""
    points, forest = survey.cloud.points, survey.forest
    heights = heights_above(survey.ground, points)
    ids, classes = np.zeros(len(points), np.uint32), np.full(len(points), UNASSIGNED, np.uint8)
    classes[(heights > 0) & (heights < LOW_VEGETATION_M)] = LOW_VEGETATION
    classes[np.abs(heights) < GROUND_LAYER_M] = GROUND
    if not forest.trees:
        return ids, classes, heights

    numbers, size = np.array([tree.id for tree in forest.trees]), voxel_m(survey.spacing_m)
    keys, firsts = np.unique(np.concatenate([[-1], *forest.crowns]), return_index=True)
    owners = np.append(0, np.repeat(numbers, [len(crown) for crown in forest.crowns]))[firsts]
    levels = [np.arange(stem.ground_z, stem.axis[-1, 2] + 5 * AXIS_STEP_M, AXIS_STEP_M) for stem in forest.stems]
    axes = cKDTree(np.vstack([stem.at(z) for stem, z in zip(forest.stems, levels, strict=True)]))
    reaches = np.concatenate([1.15 * stem.radius_at(z) + BARK_M for stem, z in zip(forest.stems, levels, strict=True)])
    axis_owners = np.repeat(numbers, [len(z) for z in levels])
    for start in range(0, len(points), BLOCK):
        above = start + np.flatnonzero(heights[start : start + BLOCK] >= GROUND_LAYER_M)
        own = voxel_keys(points[above], size)
        found = np.searchsorted(keys, own, side="right") - 1
        in_crown = keys[found] == own
        ids[above[in_crown]], classes[above[in_crown]] = owners[found[in_crown]], CROWN
        distances, nearest = axes.query(points[above], distance_upper_bound=reaches.max())
        on_stem = distances <= np.append(reaches, 0)[nearest]
        ids[above[on_stem]], classes[above[on_stem]] = axis_owners[nearest[on_stem]], STEM
    return ids, classes, heights


def write_labelled(survey: Survey, path: Path) -> None:
    """The survey as LAZ, with the dimensions `tree_id` and `height_above_ground` (m)."""
    ids, classes, heights = label_points(survey)
    cloud = replace(survey.cloud, classification=classes.astype(np.uint8))
    write_laz(path, cloud, {"tree_id": ids, "height_above_ground": heights})
