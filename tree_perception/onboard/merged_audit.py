"""The events and the advice of all the maps of a merge, under the merged map's ids and shifts."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.events import Event, saved_events
from tree_perception.core.geometry.poses import apply
from tree_perception.harvest.thinning.records import Reason
from tree_perception.harvest.thinning.saved import PROPERTY, SavedAdvice, advice_on_terms
from tree_perception.mapping.merging.numbering import MergedPiece, Numbering
from tree_perception.mapping.merging.reading import Source
from tree_perception.mapping.piece import Piece


def merged_events(sources: Sequence[Source], merged: Sequence[MergedPiece], numbering: Numbering) -> list[Event]:
    """Those of the first source as they are, and then the others'. A tree that is in no map any more has no id."""
    ids: dict[tuple[Path, int | None], int] = {}
    for each in merged:
        for tree_id, records in each.records.items():
            for record in records:
                ids |= {(record.part.file, key): tree_id for key in (record.id, *record.fate.former_ids)}
    events = saved_events(sources[0].saved.properties)
    for source in sources[1:]:
        part = source.parts[0]
        for event in saved_events(source.saved.properties):
            shift, new_id = numbering.shift(part, event.shift), ids.get((part.file, event.tree_id))
            events.append(event._replace(shift=shift, tree_id=new_id))
    return events


def with_advice(merged: MergedPiece) -> Piece:
    """With all its parts' roads, and their advice on the terms of the first. A felled tree's is that of its feller."""
    placements = [
        each for each in merged.group.placements if isinstance(each.part.piece.properties.get(PROPERTY), dict)
    ]
    if not placements:
        return merged.piece
    terms = placements[0].part.piece.properties[PROPERTY].get("terms", {})
    by_part = {placed.part: advice_on_terms(placed.part.piece, terms) for placed in placements}
    reasons: dict[int, Reason] = {}
    for tree_id, records in merged.records.items():
        for record in sorted(records, key=lambda record: (not record.fate.felled, record.part.order)):
            if record.part in by_part and record.id in by_part[record.part].reasons:
                reasons.setdefault(tree_id, by_part[record.part].reasons[record.id])
    roads: list[Floats] = [
        apply(placed.group_from_part, np.pad(by_part[placed.part].path, ((0, 0), (0, 1))))[:, :2]
        for placed in placements
    ]
    cut = sum(reason.advice == "cut" for reason in reasons.values())
    advice = SavedAdvice(reasons, np.vstack(roads), {"cut": cut, "leave": len(reasons) - cut})
    return replace(merged.piece, properties={**merged.piece.properties, PROPERTY: advice.as_json(terms)})
