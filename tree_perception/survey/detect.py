"""A survey from clouds to a tree list."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tree_perception.core.blocks import gathered, sampled
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.voxels import Voxels
from tree_perception.core.records import Cloud, Result, Tree, files_of
from tree_perception.io.flight_dates import flown_at_s
from tree_perception.settings import Settings
from tree_perception.stems.clouds.crowns import voxel_m
from tree_perception.stems.clouds.detection import choose_methods
from tree_perception.stems.clouds.profile import ScanProfile
from tree_perception.survey.alignment import align_clouds
from tree_perception.survey.axes import CLEARLY_MORE, likelier_up, require_metres, upright
from tree_perception.survey.checks import doubts, tapering
from tree_perception.survey.doubles import copies_among, require_single_bark
from tree_perception.survey.inventory import Inventory
from tree_perception.survey.labels import Labels
from tree_perception.survey.points import above_ground, single_scans, thinned_together
from tree_perception.survey.rasters import RasterPlan, canopy_grids, terrain_grids
from tree_perception.survey.tiled_trees import Found, Task, find_in_cloud, find_in_returns, together, with_ground
from tree_perception.survey.tiles import Cutter, Progress, Tile, each_tile, map_tiles, tile_m_for
from tree_perception.survey.units import require_credible_units

ALIGNED, PREPARED = 0.2, 0.3  # shares of the work
MOST_POINTS = 12_000_000  # after thinning: in one process at a time, for it to stay under 1.5 GB
SURELY_UPRIGHT_TREES = 10
SAMPLES, DENSE_CELL_M = 50_000, 20.0
COARSEST_STEP_M = 0.08  # of rounded coordinates in which a stem can be measured
UNMEASURED: dict[str, Any] = {"curve": ()} | dict.fromkeys(
    ("dbh_m", "dbh_sigma_m", "dbh_extrapolated", "volume_m3", "volume_extrapolated_m3")
)


@dataclass(frozen=True)
class Survey:
    """A result, and what it takes to label the points that it came from."""

    result: Result
    clouds: list[Cloud]  # aligned
    labels: Labels | None


def detect_trees(clouds: list[Cloud], settings: Settings | None = None, progress: Progress | None = None) -> Result:
    """The trees in one survey, in the first cloud's coordinates. Raises InputError if it cannot show any.

    `progress` is told what is being done, and the share of the work that is done.
    """
    return survey_trees(clouds, settings or Settings(), progress).result


def survey_trees(
    clouds: list[Cloud], settings: Settings, progress: Progress | None = None, labelled: bool = False
) -> Survey:
    """`detect_trees`, ready to label the points if `labelled`. Clouds that lie on disk are never held whole."""
    survey, up = _survey(clouds, settings, progress, labelled)
    if up is None:
        return survey
    turned_settings = settings.model_copy(update={"survey": settings.survey.model_copy(update={"up": up})})
    turned, _ = _survey(clouds, turned_settings, progress, labelled)
    stems = [tree for tree in survey.result.trees if tree.found_by == "stem"]
    if len(tapering(turned.result.trees)) <= max(CLEARLY_MORE * len(tapering(stems)), len(stems) / CLEARLY_MORE):
        return survey
    warning = (
        f"The stems rise along {up}, not {settings.survey.up}, so the cloud was turned as with survey.up={up}. "
        "Results are in the turned frame."
    )
    return replace(turned, result=replace(turned.result, warnings=[warning, *turned.result.warnings]))


def _survey(
    clouds: list[Cloud], settings: Settings, progress: Progress | None, labelled: bool
) -> tuple[Survey, str | None]:
    """The survey with the axis of `survey.up` upright, and another axis if that one seems to be up instead."""
    started_s, tell = time.perf_counter(), progress or (lambda *_: None)
    warnings = [warning for cloud in clouds for warning in cloud.warnings]
    if not (clouds := [upright(cloud, settings.survey.up) for cloud in clouds if len(cloud.points)]):
        raise InputError("the survey has no points")
    require_metres(clouds[0])
    scans = [scan for cloud in clouds for scan in single_scans(cloud)]
    alignment = align_clouds(scans, settings, lambda text, share: tell(text, share * ALIGNED))
    count = sum(len(cloud.points) for cloud in alignment.clouds)

    tell("finding the ground", ALIGNED)
    cloud = thinned_together(alignment.clouds, settings.survey.thinning_m)
    inventory = Inventory.read(settings.inventory, cloud)
    is_large = len(cloud.points) > MOST_POINTS
    part = _densest_part(cloud, settings) if is_large else cloud
    returns, ground, coverage = above_ground(part, settings, thinned_by=count / max(len(cloud.points), 1))
    rasters = RasterPlan.of(cloud.points, returns.profile.density_per_m2, settings.inventory.raster_m)
    methods = choose_methods(returns.profile, settings.survey)
    task = Task(returns.profile, methods, settings, labelled, rasters, inventory.plots)
    labels = Labels(alignment.clouds, voxel_m(task.profile.spacing_m)) if labelled else None

    def tell_tiles(text: str, share: float) -> None:
        tell(text, PREPARED + share * (1 - PREPARED))

    tell_tiles(f"finding trees by {', '.join(task.methods)}", 0)
    if is_large:
        del returns, part
        tiles = _tiles_with_own_ground(cloud, task, labels, tell_tiles)
        found = together(tiles)
    else:
        sizes, work = (settings.survey.tile_m, settings.survey.buffer_m), partial(find_in_returns, task=task)
        tiles = map_tiles(work, [returns], *sizes, settings.tiles, tell_tiles) if len(returns.points) else []
        found = with_ground(together(tiles), returns, ground, coverage, task)
        if labels:
            labels.add(found.tile, ground.vertices, [s.extent for s in found.sightings if s.extent])

    if settings.survey.align:
        copies, doubled = copies_among([sighting.tree for sighting in found.sightings])
        require_single_bark([sighting.breast_slice for sighting in found.sightings if len(sighting.breast_slice)])
        found = replace(found, sightings=[s for row, s in enumerate(found.sightings) if row not in copies])
        warnings += doubled
    result = _result(found, cloud)
    warnings += alignment.warnings
    require_credible_units(result.trees, cloud)
    if (step_m := max(given.step_m for given in clouds)) > COARSEST_STEP_M:
        result = replace(result, trees=[replace(tree, **UNMEASURED) for tree in result.trees])
        warnings.append(f"No diameter is given: coordinates in steps of {step_m:.2g} m cannot show one.")
    warnings += doubts(result.trees, task.profile, found.evidence)
    summary = {
        "points": count,
        "scan": _described(task.profile) | {"ground": ground.source},
        "method": settings.survey.method,
        "methods_run": task.methods,
        "steps": found.counts,
        "stem_like": {"seen": found.evidence.stem_like, "without_a_tree": found.evidence.missed},
        "tiles": len(tiles),
        "scan_positions": alignment.summary,
        "detect_s": time.perf_counter() - started_s,
    }
    if task.profile.kind == "airborne":
        summary["flown_at_s"] = flown_at_s(files_of(clouds))
    result = replace(result, summary=summary, warnings=warnings, input_files=files_of(clouds))
    survey = Survey(inventory.applied(result, np.atleast_1d(found.plot_areas_m2)), alignment.clouds, labels)
    return survey, _other_up(result, cloud, task)


def _tiles_with_own_ground(cloud: Cloud, task: Task, labels: Labels | None, progress: Progress) -> list[Found]:
    """Each tile is read, worked on and dropped in turn. Only its trees stay in memory."""
    survey, tiles = task.settings.survey, []
    tile_m = tile_m_for(cloud, survey.tile_m, survey.buffer_m, MOST_POINTS)
    work = partial(find_in_cloud, task=task)
    for found in each_tile(work, [cloud], tile_m, survey.buffer_m, task.settings.tiles, progress, coarse_buffer=True):
        if labels and found.ground is not None:
            labels.add(found.tile, found.ground, [sighting.extent for sighting in found.sightings if sighting.extent])
        tiles.append(replace(found, ground=None, sightings=[replace(s, extent=None) for s in found.sightings]))
    return tiles


def _densest_part(cloud: Cloud, settings: Settings) -> Cloud:
    """A square of a large survey that speaks for all of it."""
    sample = sampled(cloud.points, SAMPLES) * np.array([1, 1, 0], np.float32)
    cells = Voxels(sample, DENSE_CELL_M)
    middle = cells.means(sample)[np.bincount(cells.of_point).argmax()]
    reach = np.quantile(np.abs(sample - middle).max(axis=1), min(MOST_POINTS / 3 / len(cloud.points), 1))
    x, y, _ = middle.tolist()
    square = Tile((x, y), (x, y)).grown(min(float(reach), settings.survey.tile_m))
    return gathered(Cutter(cloud).blocks(square), cloud)


def _other_up(result: Result, cloud: Cloud, task: Task) -> str | None:
    """Only a cloud without a coordinate system, in which few stems were seen to stand, is tried along other axes."""
    standing = tapering(result.trees[:: 1 + len(result.trees) // 200])
    is_sure = len(standing) >= max(SURELY_UPRIGHT_TREES, min(len(result.trees), 200) / 4)
    if is_sure or cloud.crs_wkt or not task.profile.shows_stems:
        return None
    part = _densest_part(cloud, task.settings) if len(cloud.points) > MOST_POINTS else cloud
    return likelier_up(part, standing, task.settings)


def _result(found: Found, cloud: Cloud) -> Result:
    trees = [_placed(sighting.tree, number, cloud) for number, sighting in enumerate(found.sightings, 1)]
    return Result(
        "survey",
        trees,
        found.area_m2 or None,
        frozenset(number for number, sighting in enumerate(found.sightings, 1) if sighting.in_area),
        crs_wkt=cloud.crs_wkt,
        metres_per_unit=cloud.metres_per_unit,
        breast_slices={number: s.breast_slice for number, s in enumerate(found.sightings, 1) if len(s.breast_slice)},
        crowns={number: s.crown for number, s in enumerate(found.sightings, 1) if s.crown is not None},
        grids=terrain_grids(found.terrain, cloud.origin) if found.terrain else None,
        canopy=canopy_grids(found.canopy, cloud.origin) if found.canopy else None,
    )


def _placed(tree: Tree, number: int, cloud: Cloud) -> Tree:
    x, y, z = cloud.origin.tolist()
    return replace(tree, id=number, x=tree.x + x, y=tree.y + y, z=tree.z + z)


def _described(profile: ScanProfile) -> dict[str, Any]:
    return {
        "kind": profile.kind,
        "points_per_m2": profile.density_per_m2,
        "spacing_m": profile.spacing_m,
        "scatter_m": profile.scatter_m,
        "canopy_height_m": profile.canopy_height_m,
    }
