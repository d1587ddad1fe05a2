"""Two surveys in, the trees removed between them out.

The method is that of Pietrzyk and Lindenbergh. Unlike in the paper, both clouds first lose their noise, are levelled on
the earlier ground and are thinned, and points near the ground are not tested.
"""

import csv
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.change.coverage import seen_from_below
from tree_perception.change.epochs import Epochs, comparable
from tree_perception.change.machine_map import Disagreement, Tally, check_tally
from tree_perception.change.new_trees import check_for_new_trees
from tree_perception.change.rasters import with_rasters
from tree_perception.change.removal import Removal, find_removal, plan_spacing
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, Result, Tree, files_of
from tree_perception.io.laz import write_laz
from tree_perception.settings import Settings
from tree_perception.survey.butts import were_cut_off, without_ground
from tree_perception.survey.inventory import Inventory, seen_areas_m2
from tree_perception.survey.points import thinned_together
from tree_perception.survey.tiles import Progress, Tile, map_tiles

Survey = Cloud | Sequence[Cloud]

_ALIGNING_SHARE = 0.3  # of the work
_LATER_THINNING_M = 0.04  # no stem is measured in the later survey
_NOTABLE_GAP = 0.02  # of the judged area
_NOTABLE_DOUBT = 0.1  # of the removed trees
_SPARSE_PER_M2 = 8.0


@dataclass(frozen=True)
class Comparison:
    """A result, and the further files that belong in its folder: each name with the function that writes it."""

    result: Result
    files: dict[str, Callable[[Path], None]]


def compare_surveys(before: Survey, after: Survey, settings: Settings, progress: Progress | None = None) -> Result:
    """The trees of `before` that are missing from `after`, in the coordinates of `before`."""
    return full_comparison(before, after, settings, progress).result


def full_comparison(before: Survey, after: Survey, settings: Settings, progress: Progress | None = None) -> Comparison:
    """`compare_surveys`, with the changed points and the check of a machine's map as files."""
    started_s, report, change = time.perf_counter(), progress or (lambda *_: None), settings.change
    mapped = _machine_trees(change.map_file)
    surveys = [[survey] if isinstance(survey, Cloud) else list(survey) for survey in (before, after)]
    report("aligning the surveys", 0.0)
    earlier = thinned_together(surveys[0], settings.survey.thinning_m)
    later = thinned_together(surveys[1], max(settings.survey.thinning_m, _LATER_THINNING_M))
    inventory = Inventory.read(settings.inventory, replace(earlier, crs_wkt=earlier.crs_wkt or later.crs_wkt))
    epochs = comparable(earlier, later, settings)
    spacing_m = plan_spacing(epochs.before.points)
    from_below = seen_from_below(epochs.after.points)
    about_new_trees = check_for_new_trees(epochs, spacing_m, settings)
    report("comparing", _ALIGNING_SHARE)
    parts = map_tiles(
        partial(_compare_tile, spacing_m, from_below, settings),
        [epochs.before, epochs.after],
        change.tile_m,
        change.buffer_m,
        settings.tiles,
        lambda text, share: report(text, _ALIGNING_SHARE + (1 - _ALIGNING_SHARE) * share),
    )
    removal = Removal.joined([part for part in parts if part])
    if not len(removal.judged):
        raise InputError("the surveys do not overlap: they only touch")
    trees = [_in_survey(tree, epochs) for tree in removal.trees]
    lacks_ground = epochs.ground.source == "absent"
    lacks_heights = lacks_ground and not settings.ground.cut_m and were_cut_off(trees, epochs.ground)
    if lacks_heights:
        trees = [without_ground(tree) for tree in trees]
    if lacks_ground:  # what lay on it was cut away with it
        trees = [replace(tree, fate=None) for tree in trees]
    summary = _summary(trees, removal, epochs) | {"tiles": len(parts)}
    warnings = [text for survey in surveys for cloud in survey for text in cloud.warnings]
    warnings += epochs.warnings + about_new_trees + _warnings(removal, spacing_m, from_below)
    if lacks_heights:
        warnings.append("The earlier survey has no ground, so the trees get no height or DBH, and their z is too high.")
    files: dict[str, Callable[[Path], None]] = {"changed.laz": partial(_write_points, removal, epochs)}
    judged = removal.judged + epochs.before.origin[:2]
    if change.map_file:
        tally = check_tally(mapped, trees, removal.stand + epochs.before.origin[:2], judged)
        summary["machine_map"] = _tally_summary(tally, mapped)
        warnings += _tally_warnings(tally)
        files |= {"disagreements.csv": partial(_write_disagreements, tally, epochs.before)} if tally else {}
    result = Result(
        "change",
        trees,
        area_m2=float(len(removal.judged)),
        summary=summary | {"wall_s": time.perf_counter() - started_s},
        warnings=warnings,
        crs_wkt=epochs.before.crs_wkt,
        metres_per_unit=epochs.before.metres_per_unit,
        input_files=files_of([*surveys[0], *surveys[1]]),
        crowns={
            tree.id: crown - (tree.x, tree.y)
            for tree, crown in zip(removal.trees, removal.crowns, strict=True)
            if crown is not None
        },
        doubts={tree.id: doubt for tree, doubt in zip(trees, removal.doubts, strict=True) if doubt},
    )
    result = with_rasters(result, epochs, settings.inventory.raster_m)
    seen_m2 = seen_areas_m2(inventory.plots, judged, np.ones(len(judged)))
    return Comparison(inventory.applied(result, seen_m2), files)


def _compare_tile(
    spacing_m: float, from_below: bool, settings: Settings, tile: Tile, before: Cloud, after: Cloud
) -> Removal | None:
    if not len(before.points):
        return None
    return find_removal(before.points, after.points, spacing_m, settings, tile.holds, from_below)


def _machine_trees(path: str) -> list[Tree]:
    if not path:
        return []
    from tree_perception.mapping.store import read_trees

    return read_trees(Path(path).expanduser())


def _in_survey(tree: Tree, epochs: Epochs) -> Tree:
    place = np.array([tree.x, tree.y, tree.z])
    place[2] += np.nan_to_num(epochs.ground.heights(place)[0], nan=epochs.ground.vertices[:, 2].mean())
    x, y, z = (place + epochs.before.origin).tolist()
    return replace(tree, x=x, y=y, z=z)


def _summary(trees: list[Tree], removal: Removal, epochs: Epochs) -> dict[str, Any]:
    fates = Counter(tree.fate for tree in trees)
    summary: dict[str, Any] = {
        "removed": len(trees) - fates["fallen"],
        "fallen": fates["fallen"],
        "fate_unknown": fates[None],
        "canopy_removed_m2": removal.canopy_m2(),
        "unsurveyed_m2": removal.unsurveyed_m2,
        "steps": dict(removal.counts),
    }
    if alignment := epochs.alignment:
        summary["alignment"] = {
            "shift_m": alignment.shift_m.round(3).tolist(),
            "turn_deg": math.degrees(alignment.turn_rad),
            "tilt_deg": math.degrees(math.hypot(*alignment.tilt)),
            "basis": alignment.basis,
            "blocks_in_agreement": alignment.blocks,
            "ground_scatter_m": alignment.ground_scatter_m,
        }
    return summary | {"alignment_check": asdict(epochs.check) | {"doubtful": bool(epochs.check.doubts())}}


def _warnings(removal: Removal, spacing_m: float, from_below: bool) -> list[str]:
    warnings = []
    if removal.unsurveyed_m2 > _NOTABLE_GAP * len(removal.judged):
        warnings.append(
            f"The later survey missed at least {removal.unsurveyed_m2:,} m² of the earlier: it was not judged."
        )
    if doubtful := removal.counts["candidates_beside_gaps"]:
        warnings.append(
            f"More trees may have been removed ({doubtful}), but the later survey saw too little of their places."
        )
    if (may_stand := removal.counts["removed_but_may_stand"]) > max(_NOTABLE_DOUBT * len(removal.trees), 1):
        warnings.append(
            f"{may_stand} of the {len(removal.trees)} removed trees may still stand: they showed no stem, and the "
            "later survey has returns at their height. Check them in the report."
        )
    if (by_stem := removal.counts["removed_top_hidden"]) and from_below:
        warnings.append(
            f"{by_stem} of the removed trees, those without a height, lack only their stem, under a crown that stands. "
            "In a scan from the ground a nearer stem may have hidden it: check them, or scan from more positions."
        )
    if spacing_m**2 * _SPARSE_PER_M2 > 1:
        warnings.append(f"With {spacing_m**-2:.2g} points/m² in the crowns, trees of a group may be counted as one.")
    return warnings


def _tally_summary(tally: Tally | None, mapped: list[Tree]) -> dict[str, Any]:
    summary = {"trees": len(mapped), "felled": sum(tree.state == "felled" for tree in mapped), "matched": bool(tally)}
    if tally is None:
        return summary
    match = tally.match
    place = {"turn_deg": math.degrees(match.turn_rad), "shift_m": match.shift_m.tolist(), "rms_m": match.rms_m}
    verdicts = {"confirmed": tally.confirmed, "disagreements": [asdict(row) for row in tally.disagreements]}
    return summary | {"stems_matched": len(match.pairs)} | place | verdicts


def _tally_warnings(tally: Tally | None) -> list[str]:
    if tally is None:
        return ["The machine's map was not checked: its stems fit nowhere in the earlier survey, or in several places."]
    count = len(tally.disagreements)
    return [f"The machine's map and the surveys disagree about {count} of the trees: see disagreements.csv."] * bool(
        count
    )


def _write_points(removal: Removal, epochs: Epochs, path: Path) -> None:
    points = removal.points.copy()
    points[:, 2] += epochs.ground.heights(points)
    columns = {"tree_id": removal.owners.astype(np.uint32), "distance_m": removal.distances_m}
    write_laz(path, replace(epochs.before, points=points), columns | {"height_m": removal.points[:, 2]})


def _write_disagreements(tally: Tally, frame: Cloud, path: Path) -> None:
    unit_m = frame.metres_per_unit[0]
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(column.name for column in fields(Disagreement))
        for row in tally.disagreements:
            table.writerow(astuple(replace(row, x=round(row.x / unit_m, 3), y=round(row.y / unit_m, 3))))
