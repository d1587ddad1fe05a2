"""A thinning to be done: a stand without a road, its site file, and how the work is scored on the truth."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.sim.harvester import Harvester, WorkLog
from tree_perception.sim.rig import on_earth
from tree_perception.sim.world import Stand, grow

ENTRY_M = 8.0  # that the operator drives along an old track, before the planner takes over
REACH_M, LEAST_DBH_M, GRIP_M = 10.0, 0.07, 0.05
_TRACK_M = 14.0  # from the start to the boundary
_MARGIN_M = 30.0
_KEPT_ASIDE_M = (4.0, 9.0)  # from the road. A mark keeps all within 3 m, so some of those stand on it
_MARK_ERROR_M = 0.7  # of a kept tree's place in the file, as a hand-held receiver gives it


@dataclass(frozen=True)
class Outcome:
    """The figures of a thinning. Trees are stems of `LEAST_DBH_M` or more."""

    driven_m: float  # beyond the boundary's near side
    felled: int
    before_per_ha: float  # within reach of the trail, inside the boundary
    left_per_ha: float
    cut_outside: int
    cut_kept: int
    touched_by_chassis: int
    touched_by_head: int
    undergrowth_touched: int
    good_grips: float  # the share within `GRIP_M` of the true axis


class Contract:
    """The stand lies along the x axis from 0 to `length_m`. One side of its boundary comes within the crane's reach.

    With `planned_road`, the site file has a winding road, which takes no heed of the trees.
    """

    def __init__(self, seed: int, length_m: float = 100.0, planned_road: bool = True) -> None:
        rng = np.random.default_rng([seed, 6])
        stand = Stand(rng.uniform(1000, 1400), (rng.uniform(0.15, 0.19), 0.04), rng.uniform(0.1, 0.4), 200, 100, 0)
        self.seed, self.target_per_ha = seed, round(0.65 * stand.stems_per_ha, -1)
        self._east_rad = rng.uniform(0, 2 * np.pi)
        track = np.column_stack([np.linspace(-_TRACK_M - 6, -1, 100), np.zeros(100)])
        self.world = grow(stand, [-_TRACK_M - _MARGIN_M, -45], [length_m + _MARGIN_M, 45], track, rng)
        self._places = np.array([tree.centre(BREAST_HEIGHT_M)[:2] for tree in self.world.trees])
        self._is_tree = np.array([tree.dbh_m >= LEAST_DBH_M for tree in self.world.trees])
        side = rng.choice([-1, 1])
        corners = [(0, -30), (length_m, -30), (length_m, 30), (0.6 * length_m, 7), (0.3 * length_m, 6), (0, 12)]
        self.boundary = shapely.Polygon(np.array(corners) * [1, side])
        x = np.arange(-_TRACK_M, length_m + 1, 2.0)
        self.road = np.column_stack([x, side * 1.5 * (np.cos(np.maximum(x, 0) / 9) - 1)]) if planned_road else None
        aside_m = shapely.distance(
            shapely.LineString(self.road if planned_road else x[:, None] * [1, 0]), shapely.points(self._places)
        )
        near = self._is_tree & self._inside(self._places) & (aside_m > _KEPT_ASIDE_M[0]) & (aside_m < _KEPT_ASIDE_M[1])
        self.kept = rng.choice(np.flatnonzero(near), max(round(length_m / 20), 1), replace=False)
        self._marks = self._places[self.kept] + rng.normal(0, _MARK_ERROR_M, (len(self.kept), 2))

    def harvester(self) -> Harvester:
        """On the old track, and on its way along it for `ENTRY_M`."""
        harvester = Harvester(self.world, np.array([-_TRACK_M, 0.0]), self._east_rad, self.seed)
        harvester.drive_straight(ENTRY_M)
        return harvester

    def write_site(self, path: Path) -> None:
        """As GeoJSON."""
        shapes = [("boundary", self.boundary), *(("keep", shapely.Point(mark)) for mark in self._marks)]
        if self.road is not None:
            shapes.append(("road", shapely.LineString(self.road)))
        features = [
            {"type": "Feature", "properties": {"kind": kind}, "geometry": self._on_earth(shape)}
            for kind, shape in shapes
        ]
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8")

    def outcome(self, log: WorkLog) -> Outcome:
        """Of the work so far."""
        worked = shapely.LineString(log.trail).simplify(0.02).buffer(REACH_M).intersection(self.boundary)
        counted = self._is_tree & shapely.contains_xy(worked, self._places)
        gone = np.isin(np.arange(len(counted)), [*log.felled, *log.touched_by_chassis])
        touched = list(log.touched_by_chassis | log.touched_by_head)
        return Outcome(
            driven_m=float(log.trail[-1][0]),
            felled=len(log.felled),
            before_per_ha=1e4 * counted.sum() / worked.area,
            left_per_ha=1e4 * (counted & ~gone).sum() / worked.area,
            cut_outside=int((~self._inside(self._places[log.felled])).sum()),
            cut_kept=int(np.isin(log.felled, self.kept).sum()),
            touched_by_chassis=int(self._is_tree[list(log.touched_by_chassis)].sum()),
            touched_by_head=int(self._is_tree[list(log.touched_by_head)].sum()),
            undergrowth_touched=int((~self._is_tree[touched]).sum()),
            good_grips=float(np.mean(np.array(log.grip_errors_m) <= GRIP_M)) if log.grip_errors_m else 0.0,
        )

    def _inside(self, xy: Floats) -> Mask:
        return shapely.contains_xy(self.boundary, xy)

    def _on_earth(self, shape: shapely.Geometry) -> dict[str, object]:
        placed = shapely.transform(shape, lambda xy: on_earth(np.pad(xy, ((0, 0), (0, 1))), self._east_rad)[:, 1::-1])
        return placed.__geo_interface__
