"""The back end: keyframes in; the pose graph, the trees, the grids and the saved map out."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import apply
from tree_perception.core.pace import Pace
from tree_perception.core.records import Cloud, Grids, Mesh, Result, Tree, tree_values
from tree_perception.ground.planarized import Planarized
from tree_perception.harvest.felling import Fellings
from tree_perception.harvest.production.bias import without_bias
from tree_perception.harvest.reach import MARGIN_M, NearbyTree
from tree_perception.harvest.stand_figures import StandFigures, stand_figures
from tree_perception.io.projection import projected_crs
from tree_perception.mapping.keyframe import Correction, Keyframe, ScanPose
from tree_perception.mapping.map_file import MapFile
from tree_perception.mapping.mosaic import seen_area
from tree_perception.mapping.path import RecentReturns, SensorPath
from tree_perception.mapping.placement import Hint
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.store import Contents
from tree_perception.mapping.tops import Tops
from tree_perception.onboard.log import DriveLog, StageTimes
from tree_perception.sensors.lidar.beam import Beams, Report, doubts
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting
from tree_perception.stems.sweeps.measures import Measures

_FELLING_SIGMA_M = 0.05  # of a position, beyond which rays say nothing of a stem
_MEASURE_M, _MEASURE_S = 2.0, 3.0  # between two rounds of measuring
_LIDARS = "lidars"  # the map's property


class BackEnd:
    """For one thread at a time, but any may read `correction` and `nearby_trees`.

    With `map.file` set, it resumes from that file.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._file, self._map_number = settings, MapFile(), 0
        self._beams = Beams(settings.tracking)
        self.keeps_returns = True  # for `accumulated_cloud`
        if settings.sensors.crs:
            projected_crs(settings.sensors.crs)  # a wrong one fails now, and not after the drive
        self._begin(None)
        if settings.map.file:
            path = Path(settings.map.file).expanduser()
            self.load_map(path) if path.exists() else self.save_map(path)

    def _begin(self, saved: Contents | None) -> None:
        self.stand = stand = StandMap(self._settings, saved)
        self._fellings = Fellings(stand.trees)
        self.adviser = None
        if self._settings.thinning.wanted:
            from tree_perception.harvest.thinning.adviser import Adviser  # SciPy takes long to import

            self.adviser = Adviser(self._settings, stand, self._rows)
        self._path, self._recent, self._times = SensorPath(), RecentReturns(), StageTimes()
        self._map_number, self._stretch, self._saved_s = self._map_number + 1, 0, -np.inf
        self._view: Planarized | None = None
        self._tops = Tops()
        self.nearby_trees: tuple[NearbyTree, ...] = ()  # that stand within the crane's reach, or nearly
        self._beams.resume(stand.properties.get(_LIDARS))
        self.lidars: list[Report] = []  # what the stems have shown of each
        self._measures = Measures(self._beams, self._settings.map.max_dbh_sigma_m)
        self._measuring = Pace(_MEASURE_M, 180.0, _MEASURE_S)
        self._final_s: float | None = None  # the time of the last round of measuring, if that left nothing to do
        self.correction = Correction(self._map_number, 1, np.eye(4), self._beams.spill_rad(), stand.empty)

    def add(self, keyframe: Keyframe) -> bool:
        """Bring the map up to date. True if the trees or the grids have changed."""
        if keyframe.map_number != self._map_number:  # it was on its way during a reset
            return False
        stand, felling = self.stand, False
        with self._times.timing("pose graph"):
            self.add_poses(keyframe.poses)
            stand.place(keyframe)
            self._tell_front_end()
        final = keyframe.final and keyframe.time_s != self._final_s
        if self._measuring.due(keyframe.pose.motion, keyframe.time_s) or final:
            with self._times.timing("measuring"):
                sightings = self._measure(keyframe)
            with self._times.timing("tree map"):
                stand.add_sightings(sightings)
            self._final_s = keyframe.time_s if final else None
        if view := keyframe.view:
            with self._times.timing("felling"):
                felling = self._find_fellings(keyframe, view)
            with self._times.timing("tree map"):
                if stand.located and keyframe.aligned and view.look.is_new:
                    self._tops.judge(stand.trees, view.sweep, keyframe.pose.motion.rotation)
            with self._times.timing("grids"):
                stand.add_view(view, keyframe.own_places)
                self._view = view
            if self.keeps_returns:
                self._recent.add(view.sweep, keyframe.pose.motion.rotation, stand.graph.latest)
        if self.adviser:
            with self._times.timing("advice"):
                self.adviser.add(keyframe, felling)
        self._tell_front_end()
        self.nearby_trees = self._trees_near(apply(stand.graph.map_from_odom[-1], keyframe.pose.motion.position))
        if not 0 <= keyframe.time_s - self._saved_s < self._settings.map.save_every_s:
            self._saved_s = keyframe.time_s
            self._file.catch_up(stand)
        return stand.located

    def add_poses(self, poses: Iterable[ScanPose]) -> None:
        """Extend the path."""
        for pose in poses:
            if pose.stretch != self._stretch:
                self._stretch, self._view = pose.stretch, None
                self.stand.begin_stretch(pose.motion.position)
            self._path.add(pose, self.stand.graph.latest)

    def suggest_pose(self, map_from_sensor: Floats, sigma_m: float, sigma_rad: float) -> bool:
        """Look for the machine's place around this pose first. False if the place is known already."""
        if self.stand.located and not self.stand.placement.guessed:
            return False
        self.stand.suggestion = Hint(map_from_sensor, sigma_m, sigma_rad)
        return True

    def trees(self) -> list[Tree]:
        """Every tree of the map, in order of id."""
        return self.adviser.advised(self._rows()) if self.adviser else self._rows()

    def grids(self) -> Grids | None:
        """Occupancy, elevation and slope within `map.window_m` around the machine; all of them until it is located."""
        graph, half_m = self.stand.graph, self._settings.map.window_m / 2
        if not self._stretch or not self.stand.located:
            return self.stand.grids()
        middle = graph.to_map(graph.latest, graph.places[-1])[:2]
        return self.stand.grids(np.array([middle - half_m, middle + half_m]))

    def stand_figures(self) -> StandFigures:
        """Over the area that was seen within those `grids`."""
        trees = self.trees()
        return stand_figures(trees, *_seen(trees, self.grids()))

    def ground_mesh(self) -> Mesh | None:
        """The latest TIN, in the map frame."""
        if self._view is None or not self.stand.located:
            return None
        mesh, map_from_odom = self._view.tin.mesh(), self.stand.graph.map_from_odom[-1]
        return replace(mesh, vertices=apply(map_from_odom, mesh.vertices + self._view.tin_origin))

    def path(self) -> Floats:
        """Rows of t x y z qx qy qz qw: the sensor in the map frame at each tracked scan, with loops closed."""
        return self._path.in_map(self.stand.graph, self.stand.placed)

    def accumulated_cloud(self) -> Cloud:
        """The returns of the latest keyframes, four million at most, in the map frame."""
        return self._recent.in_map(self.stand.graph, self.stand.placed)

    @property
    def save_error(self) -> str:
        """Why the map's file is not up to date; empty if it is, or if there is none."""
        return self._file.error

    def save_map(self, path: Path | str) -> None:
        """Write the map to `path`, and from now on keep that file up to date."""
        self._file.save(Path(path).expanduser(), self.stand)

    def load_map(self, path: Path | str) -> None:
        """Start afresh on the saved map at `path`, and keep it up to date."""
        self._begin(self._file.load(Path(path).expanduser(), self.stand))

    def reset(self) -> None:
        """Start afresh. The map's file keeps the old map, and the new one is saved beside it under a numbered name."""
        self._file.set_aside(self.stand)
        self._begin(None)

    def close(self) -> None:
        """Save for the last time, and raise `InputError` if that fails."""
        self._file.close(self.stand)

    def result(self, log: DriveLog) -> Result:
        """All that a result folder holds. `log` is the front end's."""
        self.stand.settle()
        self._tell_front_end()
        if self.adviser:
            self.adviser.finish()
        trees, grids, path = self.trees(), self.stand.grids(), self.path()
        xy, (area_m2, in_area) = tree_values(trees, "x", "y"), _seen(trees, grids)
        summary = log.summary(self._times) | {"lidars": self.lidars, "loops_closed": self.stand.placement.loops}
        summary["poles"] = sum(tree.fate.pole for tree in self.stand.trees.by_id.values())
        earth = self.stand.earth
        summary |= earth.summary(np.vstack([xy, path[:, 1:3]]))
        unplaced = earth.problem if earth.anchor is None else ""
        warnings = [*log.warnings(), *doubts(self.lidars), *filter(None, [unplaced, self.save_error])]
        if self.adviser:
            summary["thinning"] = self.adviser.summary()
            warnings += filter(None, [self.adviser.warning()])
        result = Result(
            "drive", trees, area_m2, in_area, summary, warnings, trajectory=path, grids=grids, health=log.health()
        )
        return replace(result, anchor=earth.anchor)

    def _tell_front_end(self) -> None:
        if self._stretch:
            self.correction = replace(
                self.correction,
                stretch=self._stretch,
                map_from_odom=self.stand.graph.map_from_odom[-1].copy(),
                spill_rad=self._beams.spill_rad(),
                located=self.stand.located,
                guessed=self.stand.placement.guessed,
                anchor=self.stand.earth.anchor,
            )

    def _measure(self, keyframe: Keyframe) -> Sequence[Sighting]:
        if isinstance(keyframe.stems, tuple):
            return keyframe.stems
        sightings = self._measures.sightings(keyframe.stems, keyframe.final)
        if lidars := self._beams.report():
            self.lidars = self.stand.properties[_LIDARS] = lidars
        return sightings

    def _trees_near(self, place: Floats) -> tuple[NearbyTree, ...]:
        trees, bias_m = [], self._settings.map.dbh_bias_m
        for tree in self.stand.trees.near(place, self._settings.machine.reach_m + MARGIN_M):
            if tree.listed and tree.standing:
                dbh_m = None if tree.stem.dbh_sigma_m is None else 2 * tree.stem.radius_m - bias_m
                advice = self.adviser.advice(tree.id) if self.adviser else None
                trees.append(NearbyTree(tree.id, tree.stem.centre, dbh_m, advice))
        return tuple(trees)

    def _rows(self) -> list[Tree]:
        rows, bias_m = self.stand.earth.located(self.stand.trees.rows()), self._settings.map.dbh_bias_m
        return [without_bias(tree, bias_m) for tree in rows] if bias_m else rows

    def _find_fellings(self, keyframe: Keyframe, view: Planarized) -> bool:
        """True if a tree was felled."""
        stand, pose = self.stand, keyframe.pose
        if not (stand.located and keyframe.aligned) or pose.motion.sigma_m > _FELLING_SIGMA_M:
            return False
        map_from_odom = stand.graph.map_from_odom[-1]
        felled = self._fellings.judge(
            view.sweep, view.look, map_from_odom, pose.stamp_s, stand.placement.tied, keyframe.weak
        )
        for stem in felled:
            stand.terrain.forget(stem.centre[None], stem.radius_m)
        return bool(felled)


def _seen(trees: list[Tree], grids: Grids | None) -> tuple[float | None, frozenset[int]]:
    """The area that was really seen, and the ids of the trees in it."""
    if grids is None:
        return None, frozenset()
    area_m2, inside = seen_area(grids, tree_values(trees, "x", "y"))
    return area_m2, frozenset(tree.id for tree, seen in zip(trees, inside, strict=True) if seen)
