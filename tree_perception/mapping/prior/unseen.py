"""The flight's trees beyond the lidar's view. They are for planning only, and never enter the map."""

import numpy as np

from tree_perception.core.records import BREAST_HEIGHT_M, Grids, Tree
from tree_perception.mapping.mosaic import seen_area
from tree_perception.mapping.prior.heights import kept_top
from tree_perception.mapping.prior.tie import Tie
from tree_perception.settings.drive import MapSettings


def unseen_trees(tie: Tie, grids: Grids | None, settings: MapSettings) -> list[Tree]:
    """The tops around the machine that no stem owns and that stand off the ground seen in `grids`, in the map frame.

    Each has the id 0. None is given while the machine has no place in the flight.
    """
    if tie.problem or tie.latest_fit is None:
        return []
    flight, (stems, fit) = tie.flight, tie.latest_fit
    rows = np.flatnonzero(abs(flight.places - fit.shift[0]) < settings.window_m / 2)
    rows = np.setdiff1d(rows, tie.paired_tops)
    offsets = (flight.places[rows] - fit.shift[0]) / fit.turn[0]
    ground_m = flight.terrain_m[rows] - fit.ground[0, 0] - (offsets * np.conj(fit.upright[0])).real
    z = np.where(np.isfinite(ground_m), ground_m, stems.ground_m.mean()) + BREAST_HEIGHT_M
    places = np.column_stack([(offsets + stems.middle).real, (offsets + stems.middle).imag, z])
    unseen = ~seen_area(grids, places[:, :2])[1] if grids else np.ones(len(rows), bool)
    trees = []
    for row, (x, y, breast_z) in zip(rows[unseen], places[unseen].tolist(), strict=True):
        height_m, crown_area_m2 = kept_top(flight.heights_m[row] + settings.prior_growth_m, flight.crown_areas_m2[row])
        trees.append(Tree(0, x, y, breast_z, height_m=height_m, crown_area_m2=crown_area_m2, found_by="top"))
    return trees
