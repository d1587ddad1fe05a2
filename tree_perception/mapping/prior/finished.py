"""Ties a finished piece, such as a ground survey, to a flight. It is gone through in lanes, as a machine would."""

from dataclasses import replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.mapping.earth import ANCHOR, FLOWN
from tree_perception.mapping.piece import NO_HEIGHTS, Counters, Piece
from tree_perception.mapping.pose_graph import FIRM_LINK
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.prior.heights import CURVE, GROWTH, TOPS
from tree_perception.mapping.prior.tie import AROUND_M, Tie
from tree_perception.mapping.stand_map import StandMap
from tree_perception.settings import Settings

_LANE_M = 20.0


def tied(piece: Piece, flight: Flight, settings: Settings, date_s: float | None) -> Piece | str:
    """The piece with the flight's place and heights, or why it has no place in that. Its trees are not moved.

    `date_s` is when it was measured, in seconds since 1970, if that is known.
    """
    stems = [replace(stem, key=key) for key, (stem, fate) in piece.trees.items() if not fate.pole]
    if piece.properties.get(NO_HEIGHTS):
        flight = replace(flight, ground_m=np.full(len(flight), np.nan))
    centres = np.reshape([stem.centre for stem in stems], (-1, 3))
    stops = _stops(centres)
    stand = StandMap(settings, Counters(), 0, stops[0] if stops else np.zeros(3))
    tie, waiting = Tie(flight, stand, settings.map, date_s), np.ones(len(stems), bool)
    for stop in stops:
        stand.graph.add_node(stop, FIRM_LINK)
        near = np.flatnonzero(waiting & (np.linalg.norm(centres[:, :2] - stop[:2], axis=1) < AROUND_M))
        waiting[near] = False
        stand.trees.add([stems[k] for k in near], stand.graph.latest)
        for tree in stand.trees.near(stop, AROUND_M):
            stand.trees.set_fate(tree, height_m=piece.trees[tree.stem.key].fate.height_m)
        tie.update()
    tie.update(final=True)
    if stand.earth.anchor is None:
        return tie.problem
    owners = ((tree.stem.key, stand.properties[TOPS].get(str(tree.id))) for tree in stand.trees.by_id.values())
    tops = {str(key): top for key, top in owners if top}
    flown = {name: stand.properties[name] for name in (ANCHOR, CURVE, FLOWN, GROWTH)}
    return replace(piece, properties={**piece.properties, **flown, TOPS: tops})


def _stops(centres: Floats) -> list[Floats]:
    """The middle of the stems in each square that has any: up one lane, and down the next."""
    lanes, along = np.floor(centres[:, :2] / _LANE_M).astype(int).T
    squares = np.unique(np.column_stack([lanes, np.where(lanes % 2, -along, along)]), axis=0, return_inverse=True)[1]
    return [centres[squares.ravel() == square].mean(axis=0) for square in np.unique(squares)]
