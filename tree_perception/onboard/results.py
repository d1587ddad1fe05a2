"""From the pieces of a map to what a result folder holds."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.events import Event, saved_events
from tree_perception.core.records import Grids, Result, Tree, tree_values
from tree_perception.harvest.machine import separate_roads
from tree_perception.harvest.production.bias import without_bias
from tree_perception.harvest.stand_figures import path_length_m
from tree_perception.harvest.thinning.audit import felled_in
from tree_perception.harvest.thinning.records import Guidance
from tree_perception.harvest.thinning.saved import saved_advice, site_of
from tree_perception.mapping.earth import LEVELLED, Earth, earth_figures
from tree_perception.mapping.mosaic import seen_area
from tree_perception.mapping.path import trajectory
from tree_perception.mapping.piece import Piece, SavedMap
from tree_perception.settings import Settings


def map_result(saved: SavedMap, settings: Settings, shift: int | None = None, more: Sequence[Piece] = ()) -> Result:
    """The result of the piece in which most of a `shift` was driven, with the other pieces and any `more` beside it.

    Without a shift, it is of the latest that has a path.
    """
    if shift is None:
        shift = max((part.shift for piece in saved.pieces.values() for part in piece.path.values()), default=0)
    events = saved_events(saved.properties)
    results = {number: piece_result(piece, settings, shift, events) for number, piece in sorted(saved.pieces.items())}
    driven = {number: result for number, result in results.items() if len(result.trajectory)}  # type: ignore[arg-type]
    main = max(driven, key=lambda number: path_length_m(driven[number]) or 0.0, default=saved.frame)
    result = piece_result(Piece(0), settings, shift, events) if main is None else results.pop(main)
    for number, piece in enumerate(more, saved.counters.next_piece):
        results[number] = map_result(SavedMap({number: replace(piece, number=number)}), settings)
    summary = result.summary | {"in_map": main == saved.frame, "pieces": sorted(results)}
    warnings = _unplaced(saved, main, driven) + result.warnings
    return replace(result, summary=summary, warnings=warnings, pieces=results, events=events)


def piece_result(piece: Piece, settings: Settings, shift: int, events: Sequence[Event] | None = None) -> Result:
    """Of one piece, in its own frame, with the path of one shift. Without `events`, all shifts' fellings count."""
    trees, grids, path = listed_trees(piece, settings), piece.grids(), trajectory(piece.path.values(), shift)
    summary: dict[str, Any] = {
        "piece": piece.number or None,
        "poles": sum(fate.pole for _, fate in piece.trees.values()),
        "levelled_by": "gravity" if piece.properties.get(LEVELLED) else "stems",
    }
    if piece.anchor:
        summary["earth"] = earth_figures(piece.anchor, np.vstack([tree_values(trees, "x", "y"), path[:, 1:3]]))
    felled = [tree for tree in trees if tree.state == "felled"]
    if events is not None:
        felled = felled_in(shift, felled, events)
        summary["shift"] = {"number": shift, "felled": len(felled)}
    warnings, strip_roads = [], list[Floats]()
    if settings.thinning.wanted:
        advice = saved_advice(piece, settings)
        strip_roads = separate_roads(advice.path)
        warnings = list(filter(None, [advice.warning]))
        summary["thinning"] = advice.summary | {
            "felled_as_advised": sum(tree.advice == "cut" for tree in felled),
            "felled_against_advice": sum(tree.advice == "leave" for tree in felled),
        }
        if grids and len(advice.path):
            summary["thinning"]["outcome"] = _outcome(piece, trees, grids, advice.path, settings)
    area_m2, in_area = seen_part(trees, grids)
    result = Result(
        "drive", trees, area_m2, in_area, summary, warnings, trajectory=path, grids=grids, anchor=piece.anchor
    )
    result = replace(result, strip_roads=tuple(strip_roads))
    if piece.anchor and (site := site_of(settings)):
        return replace(result, site_lines=site.placed(piece.anchor).all_lines())
    return result


def with_last_state(result: Result, earth: Earth, guidance: Guidance | None) -> Result:
    """The result of the piece that the machine is in, with what only the running shift knows of it."""
    summary, warnings = dict(result.summary), list(result.warnings)
    if earth.level_sigma_deg is not None:
        summary["level_sigma_deg"] = earth.level_sigma_deg
    if earth.clock_offset_s is not None:
        summary["gnss_clock_offset_s"] = round(earth.clock_offset_s, 3)
    if earth.problem and earth.anchor is None:
        warnings.append(earth.problem)
    if guidance and "thinning" in summary:
        summary["thinning"] = summary["thinning"] | {"targets": [target.id for target in guidance.targets]}
        result = replace(result, road_ahead=None if guidance.road_ahead is None else guidance.road_ahead[:, :2])
    return replace(result, summary=summary, warnings=warnings)


def listed_trees(piece: Piece, settings: Settings) -> list[Tree]:
    """Its rows as users get them: with their advice, and without the bias that the settings name."""
    trees, bias_m = piece.rows, settings.map.dbh_bias_m
    if bias_m:
        trees = [without_bias(tree, bias_m) for tree in trees]
    reasons = saved_advice(piece, settings).reasons if settings.thinning.wanted else {}
    return [reasons[tree.id].given_to(tree) if tree.id in reasons else tree for tree in trees]


def seen_part(trees: list[Tree], grids: Grids | None) -> tuple[float | None, frozenset[int]]:
    """The area that was really seen, and the ids of the trees in it."""
    if grids is None:
        return None, frozenset()
    area_m2, inside = seen_area(grids, tree_values(trees, "x", "y"))
    return area_m2, frozenset(tree.id for tree, seen in zip(trees, inside, strict=True) if seen)


def _outcome(piece: Piece, trees: list[Tree], grids: Grids, trail: Floats, settings: Settings) -> dict[str, Any]:
    from tree_perception.harvest.thinning.outcome import outcomes  # SciPy takes long to import

    thinning, site = settings.thinning, site_of(settings)
    placed = site.placed(piece.anchor) if site and piece.anchor else None

    def counts(xy: Floats) -> Mask:
        seen = seen_area(grids, xy)[1]
        return seen & placed.in_stand(xy) if placed else seen

    whole, stretches = outcomes(trees, trail, counts, settings)
    target = {
        "removal": thinning.max_removal,
        "stems_per_ha": thinning.target_per_ha or None,
        "basal_area_m2_per_ha": thinning.target_basal_area_m2_per_ha or None,
        "road_width_m": thinning.road_width_m or None,
        "road_spacing_m": thinning.road_spacing_m,
    }
    return {"target": target, "all": asdict(whole), "stretches": [asdict(stretch) for stretch in stretches]}


def _unplaced(saved: SavedMap, main: int | None, driven: dict[int, Result]) -> list[str]:
    warnings = []
    if main is not None and saved.frame is not None and main != saved.frame:
        warnings.append(
            f"This result is not in the map's frame: no stem of that part, which is under pieces/{saved.frame}, was "
            "recognised. Both are saved, and they join when a later drive sees both."
        )
    if others := sorted(driven.keys() - {main, saved.frame}):
        warnings.append(
            "Tracking was interrupted, and what was mapped apart could not be placed. It is under "
            f"{', '.join(f'pieces/{number}' for number in others[:10])}, each in a frame of its own."
        )
    return warnings
