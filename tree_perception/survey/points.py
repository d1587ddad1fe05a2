"""From a survey's clouds to the returns that the detectors see: joined, thinned, and above the ground."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.blocks import cloud_blocks, gathered, release_all, rows_of, with_points
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.voxels import thinned
from tree_perception.core.records import NOISE_CLASSES, Cloud
from tree_perception.ground.survey import SurveyGround, survey_ground
from tree_perception.settings import Settings
from tree_perception.stems.clouds.plot import Plot, index_order
from tree_perception.stems.clouds.profile import ScanProfile, profile_scan
from tree_perception.survey.coverage import Coverage, coverage_of
from tree_perception.survey.noise import HIGHEST_TREE_M, without_noise
from tree_perception.survey.roofs import of_buildings

GROUND_LAYER_M = 0.15
BUILDING_CLASS = 6
BELOW_GROUND_M = 0.7
HOPELESS_DENSITY_PER_M2 = 1.5  # a crown then has too few returns to show its top
LEAST_POINTS = 100
MOST_SCANS_IN_FILE = 50
BLOCK = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Returns(Cloud):
    """What stands above the ground of a survey."""

    heights_m: Floats  # (n,) above the ground
    profile: ScanProfile
    of_points: int = 0  # that they were chosen from
    below_ground: int = 0  # of those, by a wide margin
    noise: int = 0  # returns that were left out before

    def plot(self) -> Plot:
        return Plot(self.points, self.heights_m, self.profile, self.intensity)


def rebased(cloud: Cloud, origin: Floats) -> Cloud:
    """The same cloud about another origin."""
    if np.array_equal(cloud.origin, origin):
        return cloud
    shift = (cloud.origin - origin).astype(np.float32)
    return replace(with_points(cloud, lambda points: points + shift), origin=origin.astype(float))


def single_scans(cloud: Cloud) -> list[Cloud]:
    """The scans that one file holds, so that each can be aligned. Very many are stretches of a mobile scan."""
    if not 0 < len(cloud.scan_starts) < MOST_SCANS_IN_FILE:
        return [cloud]
    return [rows_of(cloud, slice(*ends)) for ends in pairwise((0, *cloud.scan_starts, len(cloud.points)))]


def shared_columns(clouds: list[Cloud]) -> Cloud:
    """The first cloud, with intensities and classes only if every cloud has them, and the coordinate system of any."""
    lacking: dict[str, Any] = {
        name: None for name in ("intensity", "classification") if any(getattr(c, name) is None for c in clouds)
    }
    return replace(clouds[0], crs_wkt=next((cloud.crs_wkt for cloud in clouds if cloud.crs_wkt), None), **lacking)


def joined(clouds: list[Cloud]) -> Cloud:
    """One cloud from several about one origin."""
    clouds = _all_with_classes(clouds)
    return clouds[0] if len(clouds) == 1 else gathered(clouds, shared_columns(clouds))


def thinned_together(clouds: list[Cloud], size_m: float) -> Cloud:
    """Likewise, without noise, and with one point of each block in a voxel. It lies on disk if it may be large."""
    clouds = _all_with_classes(clouds)
    blocks = (_thinned(block, size_m) for cloud in clouds for block in cloud_blocks(cloud))
    return gathered(blocks, shared_columns(clouds), on_disk=sum(len(cloud.points) for cloud in clouds) > BLOCK)


def _all_with_classes(clouds: list[Cloud]) -> list[Cloud]:
    """If any has classes, the others get class 0, never classified, so that those of the first still count."""
    if all(cloud.classification is None for cloud in clouds):
        return clouds
    return [
        replace(cloud, classification=np.zeros(len(cloud.points), np.uint8)) if cloud.classification is None else cloud
        for cloud in clouds
    ]


def _thinned(cloud: Cloud, size_m: float) -> Cloud:
    if cloud.classification is not None and (noise := np.isin(cloud.classification, NOISE_CLASSES)).any():
        cloud = rows_of(cloud, np.flatnonzero(~noise))
    return rows_of(cloud, np.flatnonzero(thinned(cloud.points, size_m)))


def above_ground(
    cloud: Cloud, settings: Settings, profile: ScanProfile | None = None, thinned_by: float = 1.0
) -> tuple[Returns, SurveyGround, Coverage]:
    """The returns, the ground under them, and the area that they cover.

    Without a `profile` one is found, or InputError raised if the cloud is too sparse. It once had `thinned_by` times
    as many points.
    """
    count, whole, cloud = len(cloud.points), cloud, _thinned(cloud, settings.survey.thinning_m)
    release_all(whole)
    with_noise, cloud = len(cloud.points), without_noise(cloud)
    noise = with_noise - len(cloud.points)
    count -= noise
    coverage = coverage_of(cloud.points)
    density_per_m2 = thinned_by * count / max(coverage.scanned_m2, 1.0)
    if profile is None and (density_per_m2 < HOPELESS_DENSITY_PER_M2 or count < LEAST_POINTS):
        raise InputError(
            f"the cloud is too sparse to show trees: it has {count:,} points, {density_per_m2:.3g} to the m². "
            + " ".join([*cloud.warnings, "If it is not in metres, set input.unit"])
        )
    ground = survey_ground(cloud, settings.ground)
    heights = heights_above(ground, cloud.points)
    above = (heights >= GROUND_LAYER_M) & (heights <= HIGHEST_TREE_M)
    if cloud.classification is not None:
        above &= cloud.classification != BUILDING_CLASS
    below = int(np.count_nonzero(heights < -BELOW_GROUND_M))
    if profile is None:
        profile = _profile(cloud, heights, above, density_per_m2, settings)
    if profile.kind == "airborne" and len(heights):
        above &= ~of_buildings(cloud.points, heights, profile.density_per_m2)
    points, heights = cloud.points.compress(above, axis=0), heights[above]
    intensity = None if cloud.intensity is None else cloud.intensity[above]
    origin = cloud.origin
    del cloud  # the thinned copy, before another is made
    returns = Returns(points, origin, intensity, heights_m=heights, profile=profile)
    returns = rows_of(returns, index_order(points))
    return replace(returns, of_points=len(above), below_ground=below, noise=noise), ground, coverage


def _profile(cloud: Cloud, heights_m: Floats, above: Mask, per_m2: float, settings: Settings) -> ScanProfile:
    intensity = None if cloud.intensity is None else cloud.intensity[above]
    profile = profile_scan(cloud.points.compress(above, axis=0), heights_m[above], intensity, per_m2)
    return profile if settings.survey.scan == "auto" else replace(profile, kind=settings.survey.scan)


def heights_above(ground: SurveyGround, points: Floats) -> Floats:
    """(n,) float32, in blocks that keep the memory small."""
    heights = points[:, 2].astype(np.float32)
    for start in range(0, len(points), BLOCK):
        heights[start : start + BLOCK] -= ground.heights(points[start : start + BLOCK])
    return heights
