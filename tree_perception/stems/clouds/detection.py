"""Which detectors to run, and running them."""

from collections.abc import Callable

from tree_perception.settings import Settings
from tree_perception.settings.survey import Method, SurveySettings
from tree_perception.stems.clouds.methods import (
    columns,
    density,
    image_objects,
    principal_direction,
    projection,
    saplings,
    slices,
    stacked,
    voxels,
)
from tree_perception.stems.clouds.plot import Detection, Plot
from tree_perception.stems.clouds.profile import ScanProfile

SAPLING_DBH_M = 0.05
SPARSE_STREET_M = 0.1  # where returns lie further apart, circles fit the side of a van as well as a trunk

_DETECTORS: dict[Method, Callable[[Plot, SurveySettings], Detection]] = {
    "slices": slices.detect,
    "image-objects": image_objects.detect,
    "saplings": saplings.detect,
    "voxels": voxels.detect,
    "principal-direction": principal_direction.detect,
    "projection": projection.detect,
    "stacks": stacked.detect,
    "columns": columns.detect,
}


def choose_methods(profile: ScanProfile, settings: SurveySettings) -> list[Method]:
    """The methods that suit a scan. A later one adds only the stems that those before it missed."""
    if settings.method != "auto":
        return [settings.method]
    if profile.kind == "airborne":
        return ["projection", "voxels", "tops"] if profile.shows_stems else ["tops"]
    if settings.reject_poles and profile.spacing_m > SPARSE_STREET_M:
        return ["columns"]
    if not profile.shows_stems:
        return ["stacks"]
    last: list[Method] = ["principal-direction", "columns"] if settings.reject_poles else ["rld"]
    from_the_ground: list[Method] = ["stacks", "slices", "voxels", *last]
    return [*from_the_ground, "saplings"] if settings.min_dbh_m < SAPLING_DBH_M else from_the_ground


def detect_stems(plot: Plot, method: Method, settings: Settings) -> Detection:
    """The candidates of one method. `tops` has none: it takes the crowns that the stems leave."""
    if method == "tops":
        return Detection([])
    if method == "rld":
        return density.detect(plot, settings.rld)
    return _DETECTORS[method](plot, settings.survey)
