"""From a survey's clouds to the returns that the detectors see: joined, thinned, and above the ground."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.voxels import thinned
from tree_perception.core.records import NOISE_CLASSES, Cloud
from tree_perception.ground.survey import SurveyGround, survey_ground
from tree_perception.settings import Settings
from tree_perception.stems.clouds.plot import Plot
from tree_perception.stems.clouds.profile import ScanProfile, profile_scan
from tree_perception.survey.coverage import Coverage, coverage_of

GROUND_LAYER_M = 0.15
HIGHEST_TREE_M = 130.0  # anything higher is a bird, a cloud or a fault
WIDEST_SPACING_M = 0.3  # of returns in the stem zone: a stem is then less than one spacing thick
LEAST_DENSITY_PER_M2 = 100.0
HOPELESS_DENSITY_PER_M2 = 3.0
BLOCK = 1_000_000
MOST_SCANS_IN_FILE = 50


@dataclass(frozen=True, kw_only=True)
class Returns(Cloud):
    """What stands above the ground of a survey."""

    heights_m: Floats  # (n,) above the ground
    profile: ScanProfile

    def plot(self) -> Plot:
        return Plot(self.points, self.heights_m, self.profile, self.intensity)


def rebased(cloud: Cloud, origin: Floats) -> Cloud:
    """The same cloud about another origin."""
    if np.array_equal(cloud.origin, origin):
        return cloud
    return replace(cloud, points=cloud.points + (cloud.origin - origin).astype(np.float32), origin=origin.astype(float))


def single_scans(cloud: Cloud) -> list[Cloud]:
    """The scans that one file holds, so that each can be aligned. Very many are stretches of a mobile scan."""
    if not 0 < len(cloud.scan_starts) < MOST_SCANS_IN_FILE:
        return [cloud]
    arrays = {"points": cloud.points, "intensity": cloud.intensity, "classification": cloud.classification}
    return [
        replace(cloud, scan_starts=(), **{name: a[start:end] for name, a in arrays.items() if a is not None})  # type: ignore[arg-type]
        for start, end in pairwise((0, *cloud.scan_starts, len(cloud.points)))
    ]


def joined(clouds: list[Cloud]) -> Cloud:
    """One cloud from several about one origin. Intensities and classes are kept if every cloud has them."""
    if len(clouds) == 1:
        return clouds[0]
    intensities = [cloud.intensity for cloud in clouds if cloud.intensity is not None]
    classes = [cloud.classification for cloud in clouds if cloud.classification is not None]
    return replace(
        clouds[0],
        points=np.concatenate([cloud.points for cloud in clouds]),
        intensity=np.concatenate(intensities) if len(intensities) == len(clouds) else None,
        classification=np.concatenate(classes) if len(classes) == len(clouds) else None,
        crs_wkt=next((cloud.crs_wkt for cloud in clouds if cloud.crs_wkt), None),
    )


def above_ground(cloud: Cloud, settings: Settings) -> tuple[Returns, SurveyGround, Coverage]:
    """The returns, the ground under them, and the area that they cover."""
    keep = np.flatnonzero(thinned(cloud.points, settings.survey.thinning_m))
    if cloud.classification is not None:
        keep = keep[~np.isin(cloud.classification[keep], NOISE_CLASSES)]
    points = cloud.points.take(keep, axis=0)
    classes = None if cloud.classification is None else cloud.classification[keep]
    coverage = coverage_of(points)
    density_per_m2 = len(cloud.points) / max(coverage.scanned_m2, 1.0)
    if density_per_m2 < HOPELESS_DENSITY_PER_M2:  # before the ground: millimetres read as metres would take hours
        raise _too_sparse(density_per_m2)
    ground = survey_ground(replace(cloud, points=points, intensity=None, classification=classes), settings.ground)
    heights = heights_above(ground, points)
    above = (heights >= GROUND_LAYER_M) & (heights <= HIGHEST_TREE_M)
    points, heights = points.compress(above, axis=0), heights[above]
    intensity = None if cloud.intensity is None else cloud.intensity[keep[above]]
    profile = profile_scan(points, heights, intensity, density_per_m2)
    return Returns(points, cloud.origin, intensity, heights_m=heights, profile=profile), ground, coverage


def heights_above(ground: SurveyGround, points: Floats) -> Floats:
    """(n,) float32, in blocks that keep the memory small."""
    heights = points[:, 2].astype(np.float32)
    for start in range(0, len(points), BLOCK):
        heights[start : start + BLOCK] -= ground.heights(points[start : start + BLOCK])
    return heights


def require_stems_visible(profile: ScanProfile) -> None:
    """Raise InputError for a cloud that is too sparse to show stems."""
    if profile.spacing_m > WIDEST_SPACING_M and profile.density_per_m2 < LEAST_DENSITY_PER_M2:
        raise _too_sparse(profile.density_per_m2)


def _too_sparse(density_per_m2: float) -> InputError:
    return InputError(
        f"the cloud is too sparse to show stems: it has {density_per_m2:.3g} points/m², and from the air they show "
        "from several hundred. If it is not in metres, set input.unit"
    )
