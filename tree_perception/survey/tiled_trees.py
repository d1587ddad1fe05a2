"""Finding and measuring the trees of one tile, and putting the tiles together."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Cloud, Tree, tree_values
from tree_perception.ground.survey import SurveyGround
from tree_perception.io.sample_plots import DrawnPlot
from tree_perception.settings import Settings
from tree_perception.settings.survey import Method
from tree_perception.stems.clouds.detection import detect_stems
from tree_perception.stems.clouds.measuring import measure_trees
from tree_perception.stems.clouds.plot import Candidate, Plot
from tree_perception.stems.clouds.profile import ScanProfile
from tree_perception.stems.clouds.tracing import Stem
from tree_perception.survey.butts import were_cut_off, without_ground
from tree_perception.survey.checks import Evidence
from tree_perception.survey.coverage import Coverage
from tree_perception.survey.inventory import seen_areas_m2
from tree_perception.survey.labels import Extent, extent_of
from tree_perception.survey.points import Returns, above_ground
from tree_perception.survey.rasters import Patch, RasterPlan
from tree_perception.survey.tiles import FINE_BUFFER_M, Tile

SEAM_M = 0.1  # both tiles report a tree this near their seam, and two sightings this close are one tree
SLICE_POINTS = 300
SAME_STEM_M = 0.2

Counts = dict[str, dict[str, int]]


@dataclass(frozen=True)
class Task:
    """What is the same for every tile."""

    profile: ScanProfile
    methods: list[Method]
    settings: Settings
    labels: bool  # whether the points will be labelled
    rasters: RasterPlan
    plots: list[DrawnPlot]


@dataclass(frozen=True)
class Sighting:
    """A tree as one tile found it, about the survey's origin."""

    tree: Tree
    depth_m: float  # inside the tile; negative in its buffer
    breast_slice: Floats
    extent: Extent | None
    crown: Floats | None  # its outline (n, 2) about the tree
    in_area: bool = True


@dataclass(frozen=True)
class Found:
    """What a tile, or a whole survey, gave."""

    tile: Tile = field(default_factory=Tile)
    sightings: list[Sighting] = field(default_factory=list)
    counts: Counts = field(default_factory=dict)  # after each step of each method; a tile's buffer is counted with it
    evidence: Evidence = field(default_factory=Evidence)
    area_m2: float = 0.0
    ground: Floats | None = None  # the vertices of its TIN, where the points will be labelled
    terrain: list[Patch] = field(default_factory=list)
    canopy: list[Patch] = field(default_factory=list)
    plot_areas_m2: Floats | float = 0.0  # how much of each of the task's plots was seen


def find_in_returns(tile: Tile, returns: Returns, *, task: Task, coarse_buffer: bool = False) -> Found:
    """The trees of a tile whose ground is known, and those of its buffer."""
    plot, settings = returns.plot(), task.settings
    searched, rivals = plot, []
    if coarse_buffer and plot.profile.kind == "ground-based":
        fine = tile.grown(FINE_BUFFER_M).holds(plot.points)
        searched, rivals = plot.part(fine), _rivals(plot.part(~fine), settings)
    detections = {method: detect_stems(searched, method, settings) for method in task.methods}
    candidates = [candidate for detection in detections.values() for candidate in detection.candidates] + rivals
    measured = measure_trees(plot, candidates, settings.survey, "tops" in task.methods)
    sightings = [
        Sighting(
            tree,
            min(tree.x - tile.low[0], tile.high[0] - tree.x, tree.y - tile.low[1], tile.high[1] - tree.y),
            measured.slices[tree.id][:: 1 + len(measured.slices[tree.id]) // SLICE_POINTS].astype(np.float16),
            extent_of(tree, measured.stems[tree.id], measured.crowns[tree.id].voxels) if task.labels else None,
            _about(tree, measured.crowns[tree.id].outline),
        )
        for tree in measured.trees
    ]
    stem_like = []
    if plot.profile.kind == "ground-based":
        stem_like = (detections.get("stacks") or detect_stems(searched, "stacks", settings)).stem_like
        stem_like = [line for line in stem_like if tile.holds(line.centre)[0]]
    evidence = Evidence(len(stem_like), _missed(stem_like, measured.stems + measured.poles))
    counts: Counts = {method: detection.counts for method, detection in detections.items()}
    return Found(tile, sightings, counts | {"measuring": measured.counts}, evidence)


def _rivals(buffer: Plot, settings: Settings) -> list[Candidate]:
    """The stems of a coarse buffer. They only compete for crowns, so the quickest method finds enough of them."""
    return [replace(line, rough=True) for line in detect_stems(buffer, "rld", settings).candidates]


def find_in_cloud(tile: Tile, cloud: Cloud, *, task: Task) -> Found:
    """The same for a tile that must find its own ground."""
    returns, ground, coverage = above_ground(cloud, task.settings, task.profile)
    found = find_in_returns(tile, returns, task=task, coarse_buffer=True) if len(returns.points) else Found(tile)
    return with_ground(found, returns, ground, coverage, task)


def with_ground(found: Found, returns: Returns, ground: SurveyGround, coverage: Coverage, task: Task) -> Found:
    """`found` with the area that was seen, and with what its ground says."""
    # From above, no part is fainter than the rest.
    from_above = task.profile.kind == "airborne" or not task.profile.shows_stems
    places = tree_values([sighting.tree for sighting in found.sightings], "x", "y")
    placed = zip(found.sightings, coverage.reaches(places), coverage.dense_at(places) | from_above, strict=True)
    # A crown that leans in from outside would be given a foot where nothing was scanned.
    sightings = [replace(s, in_area=bool(dense)) for s, met, dense in placed if met or s.tree.dbh_extrapolated is False]
    lacks_heights = from_above and ground.is_underside  # the lowest foliage may be many metres over the ground
    if ground.source == "absent" and not task.settings.ground.cut_m:
        lacks_heights |= were_cut_off([sighting.tree for sighting in sightings], ground)
    if lacks_heights:
        sightings = [replace(s, tree=without_ground(s.tree)) for s in sightings]
    count = returns.of_points
    groundless = count if ground.source == "absent" else 0
    seen = found.tile.holds(coverage.centres) & (coverage.dense | from_above)
    cells = task.rasters.area(coverage.centres, lambda xy: found.tile.holds(xy) & coverage.holds(xy))
    return replace(
        found,
        sightings=sightings,
        evidence=found.evidence
        + Evidence(0, 0, count, returns.below_ground, groundless, count if lacks_heights else 0, returns.noise),
        area_m2=float(coverage.areas_m2[seen].sum()),
        ground=ground.vertices if task.labels else None,
        terrain=[cells.terrain(ground)] if cells and ground.source != "absent" else [],
        canopy=[cells.canopy(returns.points, returns.heights_m)] if cells and not lacks_heights else [],
        plot_areas_m2=seen_areas_m2(task.plots, coverage.centres[seen] + returns.origin[:2], coverage.areas_m2[seen]),
    )


def together(tiles: list[Found]) -> Found:
    """Every tree once, in the order of x. Of a tree that two tiles report, the sighting deeper in its own stays."""
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for found in tiles:
        for name, steps in found.counts.items():
            counts[name].update(steps)
    own = [(number, s) for number, found in enumerate(tiles) for s in found.sightings if s.depth_m > -SEAM_M]
    numbers, depths = np.array([(number, sighting.depth_m) for number, sighting in own]).reshape(-1, 2).T
    places = tree_values([sighting.tree for _, sighting in own], "x", "y")
    first, second = cKDTree(places).query_pairs(SEAM_M, output_type="ndarray").T
    doubles = np.where(depths[first] < depths[second], first, second)[numbers[first] != numbers[second]]
    order = np.lexsort(places.T[::-1])
    return Found(
        Tile(),
        [own[index][1] for index in order[~np.isin(order, doubles)]],
        {name: dict(steps) for name, steps in counts.items()},
        sum((found.evidence for found in tiles), Evidence()),
        sum(found.area_m2 for found in tiles),
        terrain=[patch for found in tiles for patch in found.terrain],
        canopy=[patch for found in tiles for patch in found.canopy],
        plot_areas_m2=sum(found.plot_areas_m2 for found in tiles),
    )


def _about(tree: Tree, outline: Floats | None) -> Floats | None:
    return None if outline is None else (outline - (tree.x, tree.y)).astype(np.float32)


def _missed(stem_like: list[Candidate], stems: list[Stem]) -> int:
    if not stem_like:
        return 0
    centres = np.array([line.centre for line in stem_like])
    reaches, missed = np.array([line.reach_m + SAME_STEM_M for line in stem_like]), np.ones(len(centres), bool)
    for stem in stems:
        missed &= np.linalg.norm(stem.at(centres[:, 2]) - centres, axis=1) > reaches
    return int(missed.sum())
