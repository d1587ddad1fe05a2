"""`slices`: clusters of bounded size in level slices, circles, and their agreement (Brolly, algorithm 2).

The thesis summary gives no sizes or formulas, so those are ours. A cluster wider than 1.5 m is cut where it is
thinnest. The circle fit without linearisation is Taubin's, made robust.
"""

from collections.abc import Iterator

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.voxels import clusters, thinned
from tree_perception.settings.survey import SurveySettings
from tree_perception.stems.circles import find_circle
from tree_perception.stems.clouds.plot import Candidate, Detection, Plot, candidate_through
from tree_perception.stems.clouds.rings import ring_chains
from tree_perception.stems.clouds.sections import LEAST_RETURNS, SMALLEST_RADIUS_M, is_hollow
from tree_perception.stems.clouds.tracing import gauges

THINNEST_SLICE_M, SLICE_SPACINGS = 0.2, 5.0
SHORTEST_LINK_M, LINK_SPACINGS = 0.06, 1.5
COARSENESSES = (1.0, 2.0)  # far from the scanner, a slice must be thicker and a cluster looser
CIRCLES_IN_A_CLUSTER = 4  # the stems of a clump touch


def detect(plot: Plot, settings: SurveySettings) -> Detection:
    """Stems whose circles agree between slices."""
    own = settings.slices
    tolerance = 1.5 * gauges(plot)[0].tolerance_m
    counts = {"echoes in slices": 0, "clusters": 0, "circles": 0}
    candidates = []
    for coarseness in COARSENESSES:
        half = coarseness * max(THINNEST_SLICE_M, SLICE_SPACINGS * plot.spacing_m) / 2
        link = coarseness * max(SHORTEST_LINK_M, LINK_SPACINGS * plot.spacing_m)
        layers = []
        for height in own.lowest_m + own.step_m * np.arange(own.count):
            points = plot.points.take(plot.between(height - half, height + half), axis=0)
            points = points.compress(thinned(points, (link / 6, link / 6, link)), axis=0)
            joined = (points[cluster] for cluster in clusters(points * (1, 1, 0), link, LEAST_RETURNS))
            parts = [part for cluster in joined for part in _bounded(cluster, settings.usual_dbh_m)]
            layers.append([ring for part in parts for ring in _rings(part, tolerance, settings.usual_dbh_m / 2)])
            counts["echoes in slices"] += len(points)
            counts["clusters"] += len(parts)
            counts["circles"] += len(layers[-1])
        candidates += _agreeing(layers, own.agreeing, settings.max_lean_deg, tolerance)
    return Detection(candidates, counts | {"agreeing chains": len(candidates)})


def _agreeing(layers: list[list[Floats]], least: int, max_lean_deg: float, tolerance_m: float) -> list[Candidate]:
    """A line along each of the `ring_chains` in `layers`."""
    rings = np.array([ring for layer in layers for ring in layer]).reshape(-1, 4)
    layer_of = np.repeat(np.arange(len(layers)), [len(layer) for layer in layers])
    chains = ring_chains(rings, layer_of, least, max_lean_deg, tolerance_m)
    return [candidate_through(rings[chain, :3], rings[chain, 3].max() + 3 * tolerance_m) for chain in chains]


def _bounded(cluster: Floats, most_m: float) -> Iterator[Floats]:
    """Parts no wider than the thickest stem. A wider cluster is cut across where it is thinnest, near its middle."""
    if len(cluster) < LEAST_RETURNS:
        return
    plan = np.ascontiguousarray(cluster[:, :2].T)
    extents = plan.max(axis=1) - plan.min(axis=1)
    if extents.max() <= most_m:
        yield cluster
        return
    along = plan[extents.argmax()]
    counts, edges = np.histogram(along, 16)
    thinnest = 4 + counts[4:12].argmin()
    before = along < (edges[thinnest] + edges[thinnest + 1]) / 2
    yield from _bounded(cluster.compress(before, axis=0), most_m)
    yield from _bounded(cluster.compress(~before, axis=0), most_m)


def _rings(cluster: Floats, tolerance_m: float, most_m: float) -> Iterator[Floats]:
    """Rows of x, y, z and radius."""
    for _ in range(CIRCLES_IN_A_CLUSTER):
        circle = find_circle(cluster[:, :2], tolerance_m, (SMALLEST_RADIUS_M, most_m))
        if circle is None or not is_hollow(circle, tolerance_m):
            return
        yield np.array([circle.x, circle.y, cluster[:, 2].mean(), circle.radius_m])
        outside = np.hypot(cluster[:, 0] - circle.x, cluster[:, 1] - circle.y) > circle.radius_m + 2 * tolerance_m
        cluster = cluster[outside]
