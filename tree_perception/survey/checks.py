"""A survey's check of its own result: what is doubtful about it, in plain words."""

import math
from dataclasses import dataclass, fields

import numpy as np

from tree_perception.core.records import Tree, tree_values
from tree_perception.stems.clouds.profile import ScanProfile

LEAST_MISSED, MISSED_SHARE = 3, 0.2  # stem-like structures without a tree, and their share of those with one
MOST_BELOW_GROUND = 0.01
LEAST_GROUNDLESS_SHARE = 0.2
NOTABLE_NOISE = 0.001
NOISY_M, SPARSE_M = 0.02, 0.12
SHARED_LEAN_DEG, LEAST_TREES = 10.0, 5


@dataclass(frozen=True)
class Evidence:
    """Counts for the checks, which add up over tiles."""

    stem_like: int = 0  # upright, slim and clear of everything else
    missed: int = 0  # those of them that gave no stem
    points: int = 0
    below_ground: int = 0  # of the points, by a wide margin
    without_ground: int = 0  # of the points, in tiles that have none
    without_heights: int = 0  # of those, where nothing shows how far below them the ground is
    noise: int = 0  # returns that were left out before the points were counted

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def doubts(trees: list[Tree], profile: ScanProfile, evidence: Evidence) -> list[str]:
    """The warnings for a result."""
    stems = [tree for tree in trees if tree.found_by == "stem"]
    measurable = [] if evidence.without_heights > LEAST_GROUNDLESS_SHARE * evidence.points else stems
    found = (
        _missed(trees, profile, evidence),
        _ground(evidence),
        _noise(evidence),
        _tops(trees, profile),
        _diameters(measurable, profile),
        _heights(measurable),
        _tilt(stems),
    )
    return [warning for warning in found if warning]


def tapering(trees: list[Tree]) -> list[Tree]:
    """The trees whose stems were seen to narrow upwards, as they do where z is up."""
    curves = (np.array([(section.height_m, section.diameter_m) for section in tree.curve]) for tree in trees)
    return [tree for tree, curve in zip(trees, curves, strict=True) if len(curve) > 2 and np.cov(curve.T)[0, 1] < 0]


def _missed(trees: list[Tree], profile: ScanProfile, evidence: Evidence) -> str | None:
    if not trees and not profile.shows_stems and math.isfinite(profile.spacing_m):
        return f"No stems were found: with returns {100 * profile.spacing_m:.0f} cm apart, the cloud is too sparse."
    if not trees and not evidence.missed:
        return "No stems were found, and nothing in the cloud looks like one."
    if evidence.missed < max(LEAST_MISSED, MISSED_SHARE * (evidence.stem_like - evidence.missed)) and trees:
        return None
    return (
        f"{'Trees may be missing' if trees else 'No stems were found'}: {evidence.missed} of the {evidence.stem_like} "
        "upright structures that look like stems gave no tree. They may be blurred by badly registered scans, "
        "or wrapped in foliage; look at the cloud."
    )


def _ground(evidence: Evidence) -> str | None:
    if evidence.without_heights:
        return (
            "Where the cloud has no ground, and its stems do not swell as they would at their feet, the trees get no "
            "height, DBH or volume, and their z is too high. Use the cloud with its ground or, for a scan from the "
            "ground, set ground.cut_m to the height at which it was cut off."
        )
    if evidence.without_ground > LEAST_GROUNDLESS_SHARE * evidence.points:
        return (
            "The cloud has no ground, so each stem is measured from where it begins, less any ground.cut_m. "
            "Heights may be some decimetres short."
        )
    if evidence.below_ground > MOST_BELOW_GROUND * evidence.points:
        return (
            f"{evidence.below_ground / evidence.points:.0%} of the points lie well below the ground that was found. "
            "If they are not noise, the ground is wrong, and so are the heights."
        )
    return None


def _noise(evidence: Evidence) -> str | None:
    if evidence.noise <= NOTABLE_NOISE * evidence.points:
        return None
    return f"Left out {evidence.noise:,} returns as noise: they float above the canopy, or lie far from the rest."


def _tops(trees: list[Tree], profile: ScanProfile) -> str | None:
    if (tops := sum(tree.found_by == "top" for tree in trees)) <= len(trees) / 2:
        return None
    cause = "Most stems do not show" if profile.shows_stems else "The cloud is too sparse to show stems"
    return (
        f"{cause} at {profile.density_per_m2:,.0f} points/m², so {tops:,} trees were found by their tops. They have no "
        "measured DBH, their place is that of the top, and most trees under the canopy are missing."
    )


def _diameters(stems: list[Tree], profile: ScanProfile) -> str | None:
    without, extrapolated = sum(tree.dbh_m is None for tree in stems), sum(bool(t.dbh_extrapolated) for t in stems)
    if without > len(stems) / 2:
        return f"{without} of the {len(stems)} stems have no DBH: their returns are too sparse, or fit no circle."
    if extrapolated > len(stems) / 2:
        return f"{extrapolated} of the {len(stems)} stems are hidden at breast height, so their DBH is extrapolated."
    if stems and profile.scatter_m > NOISY_M:
        return f"Returns scatter by {100 * profile.scatter_m:.1f} cm about the bark, so diameters are less sure."
    if stems and profile.spacing_m > SPARSE_M:
        return f"The cloud is sparse, with returns {100 * profile.spacing_m:.0f} cm apart: thin stems may be missing."
    return None


def _heights(stems: list[Tree]) -> str | None:
    if (without := sum(tree.height_m is None for tree in stems)) <= len(stems) / 2:
        return None
    return f"{without} of the {len(stems)} trees have no height, since the scan ends before their tops."


def _tilt(stems: list[Tree]) -> str | None:
    if len(stems) < LEAST_TREES:
        return None
    leans, azimuths = tree_values(stems, "lean_deg", "lean_azimuth_deg").T
    shared = leans * np.exp(1j * np.radians(azimuths))
    if (lean := math.hypot(np.median(shared.real), np.median(shared.imag))) < SHARED_LEAN_DEG:
        return None
    return f"The stems lean {lean:.0f}° one way. If the stand does not, the cloud is not level, and heights are off."
