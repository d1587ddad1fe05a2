"""Finding and measuring trees tile by tile, and putting the tiles together."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.records import Cloud, Tree
from tree_perception.settings import Settings
from tree_perception.settings.survey import Method
from tree_perception.stems.clouds.detection import detect_stems
from tree_perception.stems.clouds.measuring import measure_trees
from tree_perception.stems.clouds.tracing import Stem
from tree_perception.survey.points import Returns
from tree_perception.survey.tiles import Progress, Tile, map_tiles, plan_tiles

MOST_RETURNS = 15_000_000  # in a tile and its buffer, for a worker to stay under 2 GB
SMALLEST_TILE_M = 10.0
SAMPLES = 50_000
SEAM_M = 0.1  # both tiles report a tree this near their seam, and two sightings this close are one tree

Counts = dict[str, dict[str, int]]


@dataclass(frozen=True)
class Forest:
    """Trees about the survey's origin. The lists run alike."""

    trees: list[Tree]
    stems: list[Stem]
    crowns: list[Ints]  # the keys of each tree's voxels
    counts: Counts  # after each step of each method; a tile's buffer is counted with it
    tiles: int = 1


def find_in_tiles(returns: Returns, methods: list[Method], settings: Settings, progress: Progress) -> Forest:
    """Every tree once, numbered from 1 by x."""
    outcomes = []
    if len(returns.points):
        work = partial(_find_in_tile, methods=methods, settings=settings)
        sizes = _tile_m(returns, settings), settings.survey.buffer_m
        outcomes = map_tiles(work, [returns], *sizes, settings.tiles, progress)
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for _, forest in outcomes:
        for name, steps in forest.counts.items():
            counts[name].update(steps)
    found = sorted(_once(outcomes), key=lambda entry: (entry[0].x, entry[0].y))
    return Forest(
        [replace(tree, id=number) for number, (tree, _, _) in enumerate(found, 1)],
        [stem for _, stem, _ in found],
        [crown for _, _, crown in found],
        {name: dict(steps) for name, steps in counts.items()},
        len(outcomes),
    )


def _find_in_tile(tile: Tile, returns: Returns, *, methods: list[Method], settings: Settings) -> tuple[Floats, Forest]:
    """How deep in the tile each of its trees stands, and those trees."""
    plot = returns.plot()
    detections = {method: detect_stems(plot, method, settings) for method in methods}
    candidates = [candidate for detection in detections.values() for candidate in detection.candidates]
    measured = measure_trees(plot, candidates, settings.survey)
    trees = [tree for tree in measured.trees if _depth_m(tile, tree) > -SEAM_M]
    counts: Counts = {method: detection.counts for method, detection in detections.items()}
    return np.array([_depth_m(tile, tree) for tree in trees]), Forest(
        trees,
        [measured.stems[tree.id] for tree in trees],
        [measured.crowns[tree.id].voxels for tree in trees],
        counts | {"measuring": measured.counts},
    )


def _depth_m(tile: Tile, tree: Tree) -> float:
    return min(tree.x - tile.low[0], tile.high[0] - tree.x, tree.y - tile.low[1], tile.high[1] - tree.y)


def _once(outcomes: list[tuple[Floats, Forest]]) -> list[tuple[Tree, Stem, Ints]]:
    """Of a tree that two tiles report, the sighting that lies deeper in its own."""
    found = [entry for _, forest in outcomes for entry in zip(forest.trees, forest.stems, forest.crowns, strict=True)]
    if len(outcomes) < 2 or not found:
        return found
    depths = np.concatenate([depths for depths, _ in outcomes])
    tiles = np.repeat(np.arange(len(outcomes)), [len(forest.trees) for _, forest in outcomes])
    first, second = cKDTree([(tree.x, tree.y) for tree, _, _ in found]).query_pairs(SEAM_M, output_type="ndarray").T
    doubles = set(np.where(depths[first] < depths[second], first, second)[tiles[first] != tiles[second]].tolist())
    return [entry for index, entry in enumerate(found) if index not in doubles]


def _tile_m(returns: Returns, settings: Settings) -> float:
    """The setting, or less where a tile of that size would hold too many returns."""
    points, tile_m, buffer_m = returns.points, settings.survey.tile_m, settings.survey.buffer_m
    stride = 1 + len(points) // SAMPLES
    sample = Cloud(np.ascontiguousarray(points[::stride]), returns.origin)

    def returns_in(tile: Tile) -> int:
        (west, south), (east, north) = tile.low, tile.high
        buffered = Tile((west - buffer_m, south - buffer_m), (east + buffer_m, north + buffer_m))
        return stride * int(buffered.holds(sample.points).sum())

    while len(points) > MOST_RETURNS and tile_m > SMALLEST_TILE_M:
        if max(map(returns_in, plan_tiles([sample], tile_m, buffer_m))) <= MOST_RETURNS:
            break
        tile_m *= 0.9
    return tile_m
