"""One map and one result from several machines' or years' maps and tree lists."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.core.events import saved_events, with_events
from tree_perception.core.geometry.poses import transform
from tree_perception.core.records import Result
from tree_perception.io.atomic import require_writable
from tree_perception.io.paths import printable, without_home
from tree_perception.io.tables import write_rows
from tree_perception.mapping.earth import FLOWN
from tree_perception.mapping.map_file import MapFile
from tree_perception.mapping.merging.group import Placement, Record
from tree_perception.mapping.merging.numbering import MergedPiece, Numbering
from tree_perception.mapping.merging.part import Coordinates
from tree_perception.mapping.merging.placing import grouped
from tree_perception.mapping.merging.reading import Source, read_source
from tree_perception.mapping.piece import COORDINATES, NO_HEIGHTS, Counters, Piece, SavedMap
from tree_perception.mapping.prior.finished import tied
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.store import read_map
from tree_perception.onboard.merged_audit import merged_events, with_advice
from tree_perception.onboard.prior import with_figures
from tree_perception.onboard.results import piece_result
from tree_perception.settings import Settings

SOURCES = "sources.csv"
_SOURCE_COLUMNS = ("id", "piece", "source", "source_id")
_READ, _PLACED = 0.3, 0.8  # shares of the work
_OTHER_SYSTEM_M = 1000.0  # between a list's own place on the Earth and the one that a flight gives it
_NOTABLE_GROWTH_M, _LEAST_COMPARED = 0.015, 20


@dataclass(frozen=True)
class Merge:
    """What `merge_maps` gives."""

    result: Result
    sources: list[dict[str, Any]]  # the rows of `sources.csv`: which input's tree became which
    saved: SavedMap

    @property
    def files(self) -> dict[str, Callable[[Path], None]]:
        """The further files of its result folder, for `write_result`."""
        return {SOURCES: lambda path: write_rows(path, _SOURCE_COLUMNS, self.sources)}

    def save_map(self, path: str | Path) -> None:
        """Write the merged map to a new file, which a machine can go on with."""
        require_new_map(path := Path(path).expanduser(), self.result.input_files)
        file = MapFile(path)
        file.write(self.saved, ours=Counters())
        file.release()
        if file.error:
            raise InputError(file.error)


@dataclass(frozen=True)
class _Notes:
    """What the result of a piece needs besides the piece."""

    coordinates: Coordinates | None
    parts: list[dict[str, Any]]  # how each was placed
    date_s: float | None  # of the latest of them
    cells: dict[int, dict[str, Any]]  # by a tree's id: those in which its row differs from the map's


@dataclass(frozen=True)
class _Joined:
    """All that is kept of the inputs, which take most of the memory."""

    saved: SavedMap
    notes: dict[int, _Notes]  # by piece, the main one first
    sources: list[dict[str, Any]]
    warnings: list[str]
    files: tuple[Path, ...]


def merge_maps(
    paths: Sequence[str | Path], settings: Settings | None = None, progress: Callable[[str, float], None] | None = None
) -> Merge:
    """Saved maps, result folders and tree lists as one map, in the first one's frame. None of them is changed."""
    settings, tell = settings or Settings(), progress or (lambda text, share: None)
    flight = _flight(settings, tell) if settings.map.prior else None
    joined = _join([paths] if isinstance(paths, str | Path) else paths, settings, tell)
    if flight:
        joined = _with_prior(joined, flight, settings)
    tell("listing", _PLACED)
    main, *apart = (_result(joined.saved.pieces[k], notes, settings) for k, notes in joined.notes.items())
    if flight:
        main = with_figures(main, joined.saved.pieces[next(iter(joined.notes))], flight, settings.map)
    pieces = dict(zip(list(joined.notes)[1:], apart, strict=True))
    summary, warnings = main.summary | {"pieces": list(pieces)}, joined.warnings + main.warnings
    result = replace(main, summary=summary, warnings=warnings, input_files=joined.files, pieces=pieces)
    result = replace(result, events=saved_events(joined.saved.properties))
    return Merge(result, joined.sources, joined.saved)


def _join(paths: Sequence[str | Path], settings: Settings, tell: Callable[[str, float], None]) -> _Joined:
    sources: list[Source] = []
    for path in paths:
        tell("reading", _READ * len(sources) / len(paths))
        sources.append(read_source(path, settings))
    filled = [source for source in sources if source.parts]
    if not filled:
        raise InputError("there is nothing to merge: none of the maps or lists has a tree")
    first, read = filled[0], (part for source in filled for part in source.parts)
    parts = [replace(part, order=order) for order, part in enumerate(read)]
    numbering = Numbering(parts[: len(first.parts)], first.saved.counters)
    groups = grouped(parts, lambda share: tell("recognising", _READ + (_PLACED - _READ) * share))
    main, *apart = merged = [numbering.piece(group) for group in groups]
    set_aside = frozenset(each.piece.number for each in apart if each.group.placements[0].part.set_aside)
    pieces = {each.piece.number: with_advice(each) for each in merged}
    properties = with_events(first.saved.properties, merged_events(filled, merged, numbering))
    return _Joined(
        SavedMap(pieces, numbering.counters, set_aside, properties),
        {each.piece.number: _notes(each) for each in merged},
        [row for each in merged for row in _source_rows(each)],
        [warning for source in sources for warning in source.warnings] + list(_warnings(main, apart)),
        tuple(file for source in sources for file in source.files),
    )


def _flight(settings: Settings, tell: Callable[[str, float], None]) -> Flight:
    from tree_perception.onboard.flights import read_flight

    return read_flight(settings.map.prior, settings, lambda step, _: tell(step, 0.0))


def _with_prior(joined: _Joined, flight: Flight, settings: Settings) -> _Joined:
    """Each piece is looked for in the flight."""
    pieces, notes, warnings = dict(joined.saved.pieces), dict(joined.notes), list(joined.warnings)
    for number, piece in joined.saved.pieces.items():
        name, coordinates = notes[number].parts[0]["source"], notes[number].coordinates
        if isinstance(found := tied(piece, flight, settings, notes[number].date_s), str):
            warnings.append(f"The prior did not place {name}: {found}.")
            continue
        if coordinates and coordinates.crs_wkt and _moved_m(piece, found) > _OTHER_SYSTEM_M:
            warnings.append(
                f"{name}: the prior shows that its x and y are a frame of its own, in no coordinate system."
            )
            notes[number] = replace(notes[number], coordinates=(own := replace(coordinates, crs_wkt=None)))
            found = replace(found, properties={**found.properties, COORDINATES: own.as_json()})
        pieces[number] = found
    return replace(joined, saved=replace(joined.saved, pieces=pieces), notes=notes, warnings=warnings)


def _moved_m(before: Piece, after: Piece) -> float:
    """How far on the Earth the origin of a piece's frame has been moved."""
    if not (before.anchor and after.anchor):
        return 0.0
    return math.hypot(*after.anchor.map_from(before.anchor)[:2, 3])


def require_new_map(path: Path, inputs: Sequence[Path]) -> None:
    """Fail unless a merged map can be written to `path` without loss."""
    require_writable(path.parent)
    if not path.exists():
        return
    if any(file.exists() and path.samefile(file) for file in inputs):
        raise InputError(f"{path}: is an input, which merging never changes: name a new file for the merged map")
    if read_map(path, whole=False).pieces:
        raise InputError(f"{path}: holds a map, which would be erased: name a new file, or remove that one")


def _notes(merged: MergedPiece) -> _Notes:
    cells = {key: own for key, records in merged.records.items() if (own := _as_measured(records))}
    placements = merged.group.placements
    date_s = max(filter(None, (placed.part.time_s for placed in placements)), default=None)
    return _Notes(placements[0].part.coordinates, [_figures(placed) for placed in placements], date_s, cells)


def _result(piece: Piece, notes: _Notes, settings: Settings) -> Result:
    """In the coordinates that the piece's first part came in."""
    result = piece_result(replace(piece), settings, shift=0)  # a copy, so that the map does not keep the rows too
    trees = [replace(tree, **notes.cells[tree.id]) if tree.id in notes.cells else tree for tree in result.trees]
    summary = result.summary | {"merged": notes.parts}
    result = replace(result, trees=trees, trajectory=None, summary=summary)
    if piece.properties[NO_HEIGHTS]:
        result.warnings.append("No list gives a z, so the ground is taken as level at 0.")
    if (coordinates := notes.coordinates) is None:
        return result
    (east, north, _), grids, anchor = coordinates.origin.tolist(), result.grids, result.anchor
    trees = [replace(tree, x=tree.x + east, y=tree.y + north) for tree in trees] if east or north else trees
    if coordinates.crs_wkt:  # its x and y say where a tree is more exactly than any anchor but a flight's
        anchor = None
        if not piece.properties.get(FLOWN):
            trees = [replace(tree, latitude=None, longitude=None, earth_sigma_m=None) for tree in trees]
    return replace(
        result,
        kind="survey",
        trees=trees,
        summary={key: value for key, value in summary.items() if key not in ("levelled_by", "earth")},
        crs_wkt=coordinates.crs_wkt,
        metres_per_unit=coordinates.metres_per_unit,
        grids=grids and replace(grids, origin=(grids.origin[0] + east, grids.origin[1] + north)),
        anchor=anchor and anchor.moved(transform(np.eye(3), coordinates.origin)),
    )


def _as_measured(records: list[Record]) -> dict[str, Any]:
    """Empty cells for what was only assumed so as to keep a tree in a map, and those that a map does not keep."""
    rows = [record.part.rows[record.id] for record in records if record.part.is_list]
    changes: dict[str, Any] = {}
    if all(math.isnan(record.stem.lean[0]) for record in records):
        changes = {"lean_deg": None, "lean_azimuth_deg": None}
    if len(rows) == len(records):
        changes |= {name: None for name in ("dbh_sigma_m", "confidence") if not any(getattr(r, name) for r in rows)}
        changes["dbh_extrapolated"] = None
        if any(row.height_m and row.height_source is None for row in rows):
            changes["height_source"] = None
    for row in rows:
        if row.crown_area_m2:
            changes["crown_area_m2"] = row.crown_area_m2
        if row.volume_m3 and not any(len(record.stem.curve) for record in records):
            changes["volume_m3"] = row.volume_m3
    return changes


def _figures(placed: Placement) -> dict[str, Any]:
    pose = placed.group_from_part
    return {
        "source": placed.part.name,
        "trees": len(placed.part.piece.trees),
        "placed_by": placed.by,
        "shared_trees": placed.shared,
        "turn_deg": math.degrees(math.atan2(pose[1, 0], pose[0, 0])),
        "scatter_m": placed.scatter_m,
        "drift_m": placed.drift_m,
        "thicker_by_m": placed.thicker_m,
    }


def _warnings(main: MergedPiece, apart: list[MergedPiece]) -> Iterator[str]:
    for each in apart:
        if not each.group.placements[0].part.set_aside:
            names = ", ".join(placed.part.name for placed in each.group.placements)
            yield (
                f"{names}: no stems were recognised in the first map, and no coordinates place it clear of that. "
                f"It is under pieces/{each.piece.number}, in a frame of its own."
            )
    first, *others = main.group.placements
    for placed in others:
        undated = not (placed.part.time_s and first.part.time_s)
        if undated and placed.shared >= _LEAST_COMPARED and abs(placed.thicker_m or 0) > _NOTABLE_GROWTH_M:
            yield (
                f"{placed.part.name}: its diameters differ by {100 * (placed.thicker_m or 0):+.1f} cm from the rest. "
                "If the trees grew in between, give each list a column year, so that the later diameters prevail."
            )


def _source_rows(merged: MergedPiece) -> Iterator[dict[str, Any]]:
    names = {placed.part: printable(without_home(str(placed.part.file))) for placed in merged.group.placements}
    for tree_id, records in merged.records.items():
        if not merged.piece.trees[tree_id].fate.pole:
            for part, key, _, _ in records:
                label = part.labels.get(key, key + 1 if part.is_list else key)  # or else its row, from 1
                yield dict(zip(_SOURCE_COLUMNS, (tree_id, merged.piece.number, names[part], label), strict=True))
