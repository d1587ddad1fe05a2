"""`saplings`: axes of upright voxel regions, joined across gaps into thin stems (Brolly, algorithms 1 and 4).

The thesis summary gives no sizes or formulas, so those are ours. Fragments are joined by their gap, bend and length,
and the best join is made first.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.voxels import Voxels, groups
from tree_perception.settings.survey import SaplingsSettings, SurveySettings
from tree_perception.stems.clouds.anisotropic import upright_returns, voxel_size
from tree_perception.stems.clouds.plot import Candidate, Detection, Plot, candidate_through

HIGHEST_M = 6.0
SMALLEST_CELL_M = 0.03
LEAST_LAYERS = 3
JOIN_REACH_M = 0.4  # in plan, between the top of one fragment and the foot of the next
HIGHEST_FOOT_LENGTHS = 1.2  # a stem first seen 3 m up must be 2.5 m long, or it may be a hanging twig


def detect(plot: Plot, settings: SurveySettings) -> Detection:
    """Straight chains of fragments that start near the ground, the longest first."""
    own, size = settings.saplings, voxel_size(plot.spacing_m, SMALLEST_CELL_M)
    returns, kept = upright_returns(plot, plot.between(0, HIGHEST_M), size, settings.max_lean_deg)
    fragments, regions = _axes(plot.points[kept], size)
    chains = _joined(fragments, own, size[0])
    lines = [_stem_line(chain, plot, settings, size[0]) for chain in sorted(chains, key=_length_m, reverse=True)]
    stems = [line for line in lines if line]
    counts = {"voxels": len(returns), "voxels after the 3D filter": len(kept), "regions": regions}
    return Detection(stems, counts | {"axes": len(fragments), "joined axes": len(chains), "stems": len(stems)})


def _axes(points: Floats, size_m: tuple[float, float, float]) -> tuple[list[Floats], int]:
    """For each region, the shortest way (n, 3) from its lowest voxel to its highest, which leaves branches out."""
    voxels = Voxels(points, size_m)
    centres = voxels.means(points)
    regions = list(groups(voxels.regions(), LEAST_LAYERS))
    if not regions:
        return [], 0
    feet = [region[centres[region, 2].argmin()] for region in regions]
    previous = dijkstra(voxels.graph, False, feet, return_predecessors=True, min_only=True)[1]
    axes = []
    for region in regions:
        way = [region[centres[region, 2].argmax()]]
        while previous[way[-1]] >= 0:
            way.append(previous[way[-1]])
        axes.append(centres[way[::-1]])
    return [axis for axis in axes if axis[-1, 2] - axis[0, 2] >= (LEAST_LAYERS - 1) * size_m[2]], len(regions)


def _joined(fragments: list[Floats], settings: SaplingsSettings, cell_m: float) -> list[list[Floats]]:
    """Chains of fragments. The best join is made first: the straightest, over the least gap, between the longest."""
    if not fragments:
        return []
    feet, tops = (np.array([fragment[end] for fragment in fragments]) for end in (0, -1))
    most_bend = max(settings.max_bend_m, cell_m)
    joins = []
    for lower, near in enumerate(cKDTree(feet[:, :2]).query_ball_point(tops[:, :2], JOIN_REACH_M)):
        for upper in near:
            gap = feet[upper, 2] - tops[lower, 2]
            if -2 * cell_m <= gap <= settings.max_gap_m and tops[upper, 2] > tops[lower, 2]:
                pair = [fragments[lower], fragments[upper]]
                joins.append((_bend_m(pair) / most_bend + abs(gap) / (abs(gap) + _length_m(pair)), lower, upper))
    chain_of = [[index] for index in range(len(fragments))]
    for _, lower, upper in sorted(joins):
        below, above = chain_of[lower], chain_of[upper]
        if below[-1] == lower and above[0] == upper and _bend_m([fragments[k] for k in below + above]) <= most_bend:
            below += above
            for index in above:
                chain_of[index] = below
    return [[fragments[k] for k in chain] for index, chain in enumerate(chain_of) if chain[0] == index]


def _bend_m(chain: list[Floats]) -> float:
    return candidate_through(np.vstack(chain), 0.0).reach_m / 2


def _length_m(chain: list[Floats]) -> float:
    return sum(float(fragment[-1, 2] - fragment[0, 2]) for fragment in chain)


def _stem_line(chain: list[Floats], plot: Plot, settings: SurveySettings, cell_m: float) -> Candidate | None:
    length = _length_m(chain)
    if length < settings.saplings.min_length_m:
        return None
    line = candidate_through(np.vstack(chain), 3 * cell_m)
    foot = chain[0][0]
    if foot[2] - plot.ground_z(*foot[:2]) > HIGHEST_FOOT_LENGTHS * length:
        return None
    upright_enough = math.hypot(*line.slope) <= math.tan(math.radians(settings.max_lean_deg))
    return replace(line, certain=True) if upright_enough else None
