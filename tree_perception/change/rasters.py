"""The terrain, and the canopy before and after, on one lattice in the earlier survey's coordinates."""

from dataclasses import replace

from tree_perception.change.epochs import Epochs
from tree_perception.core.records import Result
from tree_perception.survey.coverage import coverage_of
from tree_perception.survey.points import GROUND_LAYER_M
from tree_perception.survey.rasters import RasterArea, RasterPlan, canopy_grids, terrain_grids


def with_rasters(result: Result, epochs: Epochs, cell_m: float) -> Result:
    """`result` with its rasters. Each is empty where its own survey did not look."""
    surveys, origin = (epochs.before.points, epochs.after.points), epochs.before.origin
    coverages = [coverage_of(points) for points in surveys]
    density_per_m2 = min(len(points) / max(seen.scanned_m2, 1) for points, seen in zip(surveys, coverages, strict=True))
    earlier = RasterPlan.of(surveys[0], density_per_m2, cell_m).area(coverages[0].centres, coverages[0].holds)
    if earlier is None:
        return result
    lattice = earlier.lattice
    later = RasterArea(lattice, coverages[1].holds(lattice.centres()).reshape(lattice.shape))
    before, after = (
        canopy_grids([area.canopy(points, points[:, 2], GROUND_LAYER_M)], origin)
        for area, points in zip((earlier, later), surveys, strict=True)
    )
    terrain = terrain_grids([earlier.terrain(epochs.ground)], origin) if epochs.ground.source != "absent" else None
    return replace(result, grids=terrain, canopies=(before, after))
