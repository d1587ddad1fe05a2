"""`principal-direction`: stems grown from point subsets of like direction and shape (Hetti Arachchige).

The paper's last step, telling trees from poles, is `stems.poles`: the shared stage applies it.

The paper's Table 1 and its text disagree on flatness. We take the text's limits, and accept rods too. House fronts are
told by being tall, long and thin.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.geometry.voxels import Voxels, clusters, thinned
from tree_perception.settings.survey import PrincipalDirectionSettings, SurveySettings
from tree_perception.stems.clouds.plot import Candidate, Detection, Plot, candidate_through

# Thirty neighbours must reach further along a stem than across it, or their principal direction is chance.
POINT_SPACING_M = 0.14
HIGHEST_M = 6.0
CLUSTER_LINK_M = 0.3
LEAST_CLUSTER_HEIGHT_M = 2.0
LEAST_CLUSTER_POINTS = 15  # the paper's 500, at this spacing
LEAST_SUBSET_POINTS = 6
ROD_ELONGATION = 0.4  # a subset that goes right round a slim stem is a rod, and not flat
SEED_HEIGHT_M = 2.0  # of a subset's lowest point: the paper's 0.5 m, above a parked car
BOX_HEIGHT_M = 0.25
LEAST_STEM_M = 1.2
FRONT_LAYER_M, FRONT_HEIGHT_M = 0.5, 3.0  # a house front fills this much of the height histogram of its cells
FRONT_LENGTH_M, FRONT_DEPTH_M = 1.0, 0.2  # deviations along it and across it
BATCH = 20_000


@dataclass(frozen=True)
class _Subset:
    members: Ints
    centre: Floats  # (3,) m
    direction: Floats  # (3,) unit, upwards
    eigenvalues: Floats  # shortest, intermediate, longest
    low_z: float
    high_z: float


def detect(plot: Plot, settings: SurveySettings) -> Detection:
    """Stems that grow from a seed near the ground."""
    own = settings.principal_direction
    returns = plot.between(0, HIGHEST_M)
    returns = returns[thinned(plot.points[returns], POINT_SPACING_M)]
    fronts = _house_fronts(plot.points[returns])
    returns = returns[~fronts]
    link = max(CLUSTER_LINK_M, 3 * plot.spacing_m)
    found = [returns[cluster] for cluster in clusters(plot.points[returns], link, LEAST_CLUSTER_POINTS)]
    tall = [cluster for cluster in found if np.ptp(plot.heights_m[cluster]) >= LEAST_CLUSTER_HEIGHT_M]
    returns = np.sort(np.concatenate([returns[:0], *tall]))
    points, heights = plot.points[returns].astype(np.float64), plot.heights_m[returns]

    subsets = _subsets(points, own, settings.max_lean_deg)
    segments = [subset for subset in subsets if _has_stem_shape(subset, own, settings.max_lean_deg)]
    seeds = [k for k, subset in enumerate(segments) if heights[subset.members].min() <= SEED_HEIGHT_M]
    stems = _grown(segments, seeds, points, settings)
    counts = {
        "points on house fronts": int(fronts.sum()),
        "clusters": len(found),
        "tall clusters": len(tall),
        "subsets": len(subsets),
    }
    return Detection(stems, counts | {"stem-shaped subsets": len(segments), "seeds": len(seeds), "stems": len(stems)})


def _house_fronts(points: Floats) -> Mask:
    """Points in cells that are filled from low to high, and that join into a long, thin line in plan."""
    plan = points * np.array([1, 1, 0], points.dtype)
    cells = Voxels(plan, CLUSTER_LINK_M)
    layers = thinned(points, (CLUSTER_LINK_M, CLUSTER_LINK_M, FRONT_LAYER_M))
    filled_m = FRONT_LAYER_M * np.bincount(cells.of_point[layers], minlength=len(cells))
    tall, fronts = np.flatnonzero(filled_m[cells.of_point] >= FRONT_HEIGHT_M), np.zeros(len(points), bool)
    for run in clusters(plan[tall], CLUSTER_LINK_M, LEAST_CLUSTER_POINTS):
        across, along = np.linalg.eigvalsh(np.cov(plan[tall[run], :2].T))
        fronts[tall[run]] = along >= FRONT_LENGTH_M**2 and across <= FRONT_DEPTH_M**2
    return fronts


def _subsets(points: Floats, settings: PrincipalDirectionSettings, max_lean_deg: float) -> list[_Subset]:
    """Each free point gathers its free neighbours of like principal direction. Level ones cannot become a stem."""
    if len(points) <= settings.neighbours:
        return []
    neighbours, directions = _principal_directions(points, settings.neighbours)
    free: Mask = directions[:, 2] >= math.cos(math.radians(max_lean_deg + settings.subset_angle_deg))
    alike = math.cos(math.radians(settings.subset_angle_deg))
    subsets = []
    for first in np.flatnonzero(free)[np.argsort(points[free, 2], kind="stable")]:
        if not free[first]:
            continue
        near = neighbours[first]
        members = near[directions[near] @ directions[first] >= alike]
        if len(members) >= LEAST_SUBSET_POINTS and free[members].sum() * 3 >= len(members):
            free[members] = False
            own = points[members]
            offsets = own - (centre := own.mean(axis=0))
            direction = directions[members].mean(axis=0)
            shape = np.linalg.eigvalsh(offsets.T @ offsets)
            unit = direction / np.linalg.norm(direction)
            subsets.append(_Subset(members, centre, unit, shape, own[:, 2].min(), own[:, 2].max()))
    return subsets


def _principal_directions(points: Floats, count: int) -> tuple[Ints, Floats]:
    """Each point's nearest neighbours (n, count), and the longest axis (n, 3) of their structure tensor (eq. 1-2)."""
    lookup = cKDTree(points, balanced_tree=False)
    neighbours, directions = np.empty((len(points), count), np.int32), np.empty_like(points)
    for start in range(0, len(points), BATCH):
        batch = slice(start, start + BATCH)
        neighbours[batch] = lookup.query(points[batch], count)[1]
        offsets = points[neighbours[batch]]
        offsets -= offsets.mean(axis=1, keepdims=True)
        directions[batch] = np.linalg.eigh(offsets.transpose(0, 2, 1) @ offsets)[1][:, :, 2]
    return neighbours, directions * np.where(directions[:, 2:] < 0, -1, 1)


def _has_stem_shape(subset: _Subset, settings: PrincipalDirectionSettings, max_lean_deg: float) -> bool:
    """Zingg's indices (table 1), and an upright direction."""
    shortest, middle, longest = subset.eigenvalues
    flat = shortest <= settings.max_flatness * middle and middle <= settings.max_elongation * longest
    rod = middle <= ROD_ELONGATION * longest
    return bool((flat or rod) and subset.direction[2] >= math.cos(math.radians(max_lean_deg)))


def _grown(segments: list[_Subset], seeds: list[int], points: Floats, settings: SurveySettings) -> list[Candidate]:
    if not seeds:
        return []
    lookup = cKDTree([segment.centre for segment in segments])
    used: set[int] = set()
    stems = []
    for seed in seeds:
        if seed not in used:
            chain = _chain(seed, segments, lookup, settings.principal_direction.growth_angle_deg)
            line = candidate_through(points[np.concatenate([segments[k].members for k in chain])], POINT_SPACING_M)
            if line.length_m >= LEAST_STEM_M:
                used.update(chain)
                if line.reach_m <= settings.usual_dbh_m:  # anything wider is a house front
                    stems.append(line)
    return sorted(stems, key=lambda stem: -stem.length_m)


def _chain(seed: int, segments: list[_Subset], lookup: cKDTree, angle_deg: float) -> list[int]:
    """The seed, and each next segment that starts in the box above the last, points its way and is nearest its line."""
    chain, alike = [seed], math.cos(math.radians(angle_deg))
    while True:
        last = segments[chain[-1]]
        length = last.high_z - last.low_z + BOX_HEIGHT_M
        options = []
        for k in lookup.query_ball_point(last.centre + length * last.direction, length + CLUSTER_LINK_M):
            other = segments[k]
            aside = float(np.linalg.norm(np.cross(other.centre - last.centre, last.direction)))
            above = other.high_z > last.high_z and other.low_z <= last.high_z + BOX_HEIGHT_M
            if above and aside <= CLUSTER_LINK_M and other.direction @ last.direction >= alike:
                options.append((aside, other.high_z, k))
        if not options:
            return chain
        chain.append(min(options)[2])
