"""A survey from clouds to a tree list."""

import time
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, Result, Tree, files_of
from tree_perception.ground.survey import SurveyGround
from tree_perception.settings import Settings
from tree_perception.stems.clouds.detection import choose_methods
from tree_perception.stems.clouds.profile import ScanProfile
from tree_perception.survey.alignment import align_clouds
from tree_perception.survey.points import above_ground, joined, require_stems_visible, single_scans
from tree_perception.survey.tiled_trees import Forest, find_in_tiles
from tree_perception.survey.tiles import Progress

COARSEST_STEP_M = 0.08  # of rounded coordinates in which a stem can be measured
UNMEASURED: dict[str, Any] = {"curve": ()} | dict.fromkeys(
    ("dbh_m", "dbh_sigma_m", "dbh_extrapolated", "volume_m3", "volume_extrapolated_m3")
)
ALIGNED, PREPARED = 0.2, 0.4  # shares of the work


@dataclass(frozen=True)
class Survey:
    """A result, and what it takes to label the points that it came from."""

    result: Result
    cloud: Cloud  # all the clouds, aligned and joined
    ground: SurveyGround
    forest: Forest
    spacing_m: float


def detect_trees(clouds: list[Cloud], settings: Settings | None = None, progress: Progress | None = None) -> Result:
    """The trees in one survey, in the first cloud's coordinates. Raises InputError if it cannot show stems.

    `progress` is told what is being done, and the share of the work that is done.
    """
    return survey_trees(clouds, settings or Settings(), progress).result


def survey_trees(clouds: list[Cloud], settings: Settings, progress: Progress | None = None) -> Survey:
    """`detect_trees`, with what was found on the way."""
    started_s, tell = time.perf_counter(), progress or (lambda *_: None)
    warnings = [warning for cloud in clouds for warning in cloud.warnings]
    if not (clouds := [cloud for cloud in clouds if len(cloud.points)]):
        raise InputError("the survey has no points")

    scans = [scan for cloud in clouds for scan in single_scans(cloud)]
    alignment = align_clouds(scans, settings, lambda text, share: tell(text, share * ALIGNED))
    cloud = joined(alignment.clouds)
    tell("finding the ground", ALIGNED)
    returns, ground, coverage = above_ground(cloud, settings)
    require_stems_visible(returns.profile)
    methods = choose_methods(returns.profile, settings.survey)
    tell(f"finding stems by {', '.join(methods)}", PREPARED)
    forest = find_in_tiles(
        returns, methods, settings, lambda text, share: tell(text, PREPARED + share * (1 - PREPARED))
    )

    warnings += alignment.warnings
    if not forest.trees:
        warnings.append("No stems were found. Is z up, and are the coordinates in metres?")
    summary = {
        "points": len(cloud.points),
        "scan": _described(returns.profile) | {"ground": ground.source},
        "method": settings.survey.method,
        "methods_run": methods,
        "steps": forest.counts,
        "tiles": forest.tiles,
        "scan_positions": alignment.summary,
        "detect_s": time.perf_counter() - started_s,
    }
    trees = [_placed(tree, cloud) for tree in forest.trees]
    if (step_m := max(cloud.step_m for cloud in clouds)) > COARSEST_STEP_M:
        trees = [replace(tree, **UNMEASURED) for tree in trees]
        warnings.append(f"No diameter is given: coordinates in steps of {step_m:.2g} m cannot show one.")
    inside = coverage.sees(np.array([stem.position for stem in forest.stems]).reshape(-1, 3))
    in_area = frozenset(tree.id for tree in compress(trees, inside))
    area_m2 = coverage.seen_m2 or None
    result = Result("survey", trees, area_m2, in_area, summary, warnings, cloud.crs_wkt, cloud.metres_per_unit)
    result = replace(result, input_files=files_of(clouds))
    return Survey(result, cloud, ground, forest, returns.profile.spacing_m)


def _placed(tree: Tree, cloud: Cloud) -> Tree:
    x, y, z = cloud.origin.tolist()
    return replace(tree, x=tree.x + x, y=tree.y + y, z=tree.z + z)


def _described(profile: ScanProfile) -> dict[str, Any]:
    return {
        "kind": profile.kind,
        "points_per_m2": profile.density_per_m2,
        "spacing_m": profile.spacing_m,
        "canopy_height_m": profile.canopy_height_m,
    }
