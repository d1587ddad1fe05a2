"""`image-objects`: stems as round objects in filtered images of level sections (Brolly, algorithms 1 and 3).

The thesis summary gives no sizes or formulas, so those are ours. A cell passes the 2D filter if it and half of its
region recur below and above. The shape index is the share of cells on the best circle. The bark is the innermost cell
in each direction.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import groups, linked
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.circles import Circle, find_circle, fit_circle
from tree_perception.stems.clouds.plot import Candidate, Detection, Plot
from tree_perception.stems.clouds.sections import SMALLEST_RADIUS_M

SMALLEST_CELL_M = 0.02
THINNEST_SECTION_M, SECTION_SPACINGS = 0.12, 4.0
IMAGE_RISES_M = (0.0, 1.0, 2.0)  # a stem that a bush hides in one image shows in another
REGION_CELLS = 7
LEAST_COEXISTENCE = 0.5  # of a local region's cells
MOST_FILLED = 0.6  # of a local region: foliage fills it, bark draws a line through it
LEAST_CELLS = 6


@dataclass(frozen=True)
class _Object:
    cells: Floats  # (n, 2) m, their centres
    circle: Circle


def detect(plot: Plot, settings: SurveySettings) -> Detection:
    """The cross-sections in each image, the lowest image first."""
    own, cell = settings.image_objects, max(SMALLEST_CELL_M, plot.spacing_m)
    thickness = max(THINNEST_SECTION_M, SECTION_SPACINGS * plot.spacing_m)
    steps = ("cells", "cells after the 2D filter", "objects", "round objects", "aggregates", "bark cells")
    totals, candidates = np.zeros(len(steps), int), []
    for height in own.height_m + np.array(IMAGE_RISES_M):
        images, corner = _images(plot, height, thickness, cell)
        kept = _coexisting(images)
        objects = [(cells + corner + 0.5) * cell for cells in _buffered_objects(kept, round(own.buffer_m / cell))]
        shaped = [_round_object(cells, cell, settings) for cells in objects]
        round_ones = [found for found in shaped if found]
        aggregates = _aggregated(round_ones, cell)
        barks = [bark for bark in (_bark(aggregate, cell) for aggregate in aggregates) if bark]
        for bark in sorted(barks, key=lambda bark: -bark.on_rim):
            centre = np.array([bark.x, bark.y, plot.ground_z(bark.x, bark.y) + height])
            candidates.append(Candidate(centre, np.zeros(2), 6 * thickness, bark.radius_m + 4 * cell))
        bark_cells = sum(bark.on_rim for bark in barks)
        totals += (images[1].sum(), kept.sum(), len(objects), len(round_ones), len(aggregates), bark_cells)
    return Detection(candidates, dict(zip(steps, totals.tolist(), strict=True)))


def _images(plot: Plot, height_m: float, thickness_m: float, cell_m: float) -> tuple[Mask, Ints]:
    """Three overlying images (3, rows, columns), and the place of their first cell on the lattice."""
    low = height_m - 1.5 * thickness_m
    returns = plot.between(low, low + 3 * thickness_m)
    if not len(returns):
        return np.zeros((3, 1, 1), bool), np.zeros(2, int)
    cells = np.floor(plot.points[returns, :2].astype(np.float64) / cell_m).astype(int)
    corner = cells.min(axis=0) - REGION_CELLS
    images = np.zeros((3, *(cells.max(axis=0) - corner + REGION_CELLS)), bool)
    layers = np.clip((plot.heights_m[returns] - low) / thickness_m, 0, 2).astype(int)
    images[(layers, *(cells - corner).T)] = True
    return images, corner


def _coexisting(images: Mask) -> Mask:
    """The 2D filter: the middle image's cells that recur below and above, as most of their region does."""
    below, middle, above = images
    recurring = middle & ndimage.maximum_filter(below, 3) & ndimage.maximum_filter(above, 3)
    filled, agreeing = (ndimage.uniform_filter(image, REGION_CELLS, np.float32) for image in (middle, recurring))
    return recurring & (agreeing >= (LEAST_COEXISTENCE - 1e-3) * filled) & (filled <= MOST_FILLED)


def _buffered_objects(image: Mask, buffer_cells: int) -> list[Ints]:
    """The cells (n, 2) of each union of regions whose buffers touch."""
    labels = ndimage.label(ndimage.maximum_filter(image, max(buffer_cells, 1) + 1), np.ones((3, 3)))[0]
    cells = np.argwhere(image)
    return [cells[members] for members in groups(labels[image], LEAST_CELLS)]


def _round_object(cells: Floats, cell_m: float, settings: SurveySettings) -> _Object | None:
    """The shape index is the share of the cells on the best circle, less the share inside it."""
    circle = find_circle(cells, cell_m, (SMALLEST_RADIUS_M, settings.usual_dbh_m / 2))
    if circle and (circle.on_rim - circle.inside) / len(cells) >= settings.image_objects.min_shape_index:
        return _Object(cells, circle)
    return None


def _aggregated(objects: list[_Object], cell_m: float) -> list[_Object]:
    """Unites the objects that lie on one circle, as the arcs from different scan positions do."""
    if not objects:
        return []
    circles = np.array([(found.circle.x, found.circle.y, found.circle.radius_m) for found in objects])
    first, second = cKDTree(circles[:, :2]).query_pairs(circles[:, 2].max(), output_type="ndarray").T
    apart = np.linalg.norm(circles[first, :2] - circles[second, :2], axis=1)
    coherent = apart <= np.minimum(circles[first, 2], circles[second, 2]) + cell_m
    return [
        _Object(np.vstack([objects[k].cells for k in members]), max((objects[k].circle for k in members), key=_support))
        for members in groups(linked(len(objects), first[coherent], second[coherent]))
    ]


def _support(circle: Circle) -> int:
    return circle.on_rim


def _bark(aggregate: _Object, cell_m: float) -> Circle | None:
    """The circle through the bark alone: branches point outwards, so bark is the innermost cell in each direction."""
    circle = aggregate.circle
    offsets = aggregate.cells - (circle.x, circle.y)
    distances = np.hypot(offsets[:, 0], offsets[:, 1])
    turns = np.arctan2(offsets[:, 1], offsets[:, 0]) + np.pi
    directions = (turns * circle.radius_m / (2 * cell_m)).astype(int)
    innermost = np.full(directions.max() + 1, np.inf)
    np.minimum.at(innermost, directions, distances)
    bark = distances <= innermost[directions] + 1.5 * cell_m
    return fit_circle(aggregate.cells[bark], cell_m, (circle.x, circle.y, circle.radius_m))
