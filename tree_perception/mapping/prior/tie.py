"""Ties the piece that is being worked on to a flight: it is searched for once, and then followed along the way."""

import math
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.dates import YEAR_S
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.mapping.prior import search
from tree_perception.mapping.prior.feet import Feet
from tree_perception.mapping.prior.fitting import GROUND_SIGMA_M, Fits, Stems, fitted, ground_plane, rigid_fit
from tree_perception.mapping.prior.flight import Flight
from tree_perception.mapping.prior.growth import estimate_growth
from tree_perception.mapping.prior.heights import CURVE, GROWTH, TOPS, kept_top, stand_curve
from tree_perception.mapping.prior.owners import pair_up
from tree_perception.mapping.prior.unseen import Overlay
from tree_perception.mapping.stand_map import StandMap
from tree_perception.mapping.tree import MappedTree, doubt, landmarks_of
from tree_perception.sensors.gnss.receiver import PairedFix
from tree_perception.settings.drive import MapSettings

AROUND_M, _RIM_M = 35.0, 4.0  # of a node: the stems that are fitted. At the rim, rivals for a top may be left out
_MOST_SOUGHT = 150  # of the surest stems
_MORE_STEMS, _MOST_MORE_STEMS = 0.3, 300  # that must have been mapped between two searches: as a share, and at most
_LEAST_PAIRED, _LEAST_EVIDENCE = 8, 7.0  # to go on from earlier pairs, and for the fit that they lead to
_ZONE_M, _ZONE_SIGMAS, _FIX_DOUBT = 10.0, 4.0, 3.0  # under a canopy a fix is that much worse than the receiver claims
_CAUGHT_UP_NODES = 3  # that are paired at a time, of those that were driven before the place was found


class _Pair(NamedTuple):
    node: int
    place: Floats  # (3,) in that node's odom
    top: int
    foot: complex
    sigma_m: float


class Hint(NamedTuple):
    """Where the operator says that the machine is in the flight."""

    node: int
    place: Floats  # (3,) of the machine, in that node's odom
    in_flight: complex
    sigma_m: float


class Tie:
    """It gives the piece its anchor and its trees their tops."""

    def __init__(self, flight: Flight, stand: StandMap, settings: MapSettings, date_s: float | None = None) -> None:
        """`date_s` is when the stems were measured, in seconds since 1970, if that is known."""
        self.stand, self.flight, self._settings = stand, flight, settings
        self._years = (date_s - flight.flown_s) / YEAR_S if date_s and flight.flown_s else None
        self._growth = estimate_growth(np.zeros(0), self._years, settings.prior_growth_m_per_year)
        stand.flight_overlay = self.overlay
        self.problem = search.TOO_FEW  # why the machine has no place in the flight now; empty if it has
        self.scatter_m: float | None = None  # of the tops about their stems, on each axis
        self._pairs: dict[int, _Pair] = {}  # by tree
        self._sure: dict[int, int] = {}  # likewise: the top that it surely owns
        self._hint: Hint | None = None
        self._fix: tuple[int, PairedFix] | None = None  # the latest, with its node
        self._node = 0  # the latest at the last update
        self._waiting: list[int] = []  # nodes that were passed without a place
        self._sought_with = 0  # trees
        self._pairings = 0  # how often the pairs have changed

    def overlay(self, whole: bool = False) -> Overlay | None:
        """The flight as it fits the stems around the machine, or the `whole` piece. None while it fits none there."""
        around = self.stand.trees.by_id.values() if whole else self._around(self.stand.graph.latest)
        if len(paired := [tree for tree in around if tree.id in self._pairs]) < _LEAST_PAIRED:
            return None
        turn, shift = self._pose(paired)
        x, y, z = np.array([tree.stem.centre for tree in paired]).T
        places, ground_m = x + 1j * y, z - BREAST_HEIGHT_M
        middle, rises_m = complex(places.mean()), self.flight.ground_at(shift + turn * places) - ground_m
        plane = ground_plane(places - middle, rises_m[None], np.full((1, len(z)), GROUND_SIGMA_M**-2))[0]
        owned = np.array([pair.top for pair in self._pairs.values()])
        return Overlay(self.flight, turn, shift, middle, plane, float(ground_m.mean()), owned, self._growth.height_m)

    def suggest(self, hint: Hint) -> None:
        """The next update looks there first."""
        self._hint, self._sought_with = hint, 0

    def add_fix(self, fix: PairedFix) -> None:
        """It narrows the search."""
        self._fix = self.stand.graph.latest, fix

    def update(self, final: bool = False) -> None:
        """Call it when the trees have changed. If that is `final`, nothing is put off."""
        latest, count = self.stand.graph.latest, len(self.stand.trees.by_id)
        pairings = self._pairings
        if latest > self._node or final:
            self._waiting += range(self._node + 1, latest + bool(self.problem))
            if not self.problem and not self._follow(latest):
                self.problem, self._sought_with = search.NO_FIT, 0
        self._node = latest
        wanted = 0 if final else min(_MORE_STEMS * self._sought_with, _MOST_MORE_STEMS)
        if self.problem and count > self._sought_with + wanted:
            self._sought_with = count
            self._search(latest)
        if not self.problem:
            for _ in range(len(self._waiting) if final else min(len(self._waiting), _CAUGHT_UP_NODES)):
                self._follow(self._waiting.pop())
        if self._pairings > pairings:
            self._tell_earth()

    def _search(self, node: int) -> None:
        trees = sorted(self._around(node), key=lambda tree: doubt(tree.stem))[:_MOST_SOUGHT]
        if len(trees) < search.LEAST_STEMS:
            return
        stems = _stems(trees)
        middle = np.array([stems.middle.real, stems.middle.imag, 0.0])
        found = search.find(self.flight, stems, self._suggested_zone(middle)) if self._hint else search.NO_FIT
        if found in (search.NO_FIT, search.OUTSIDE):  # the operator may be wrong
            found = search.find(self.flight, stems, self._zone(middle))
        if isinstance(found, str):
            self.problem = found
        elif self._fit(node, complex(found.turn[0]), complex(found.shift[0] - found.turn[0] * stems.middle)):
            self.problem, self._hint = "", None

    def _suggested_zone(self, middle: Floats) -> search.Zone:
        """Where a place of the map must lie in the flight, if the operator is right."""
        assert self._hint
        node, place, in_flight, sigma_m = self._hint
        apart_m = math.dist(self.stand.graph.to_map(node, place)[:2], middle[:2])
        return search.Zone(in_flight, _ZONE_M + _ZONE_SIGMAS * sigma_m + apart_m)

    def _zone(self, middle: Floats) -> search.Zone | None:
        """Where a place of the map must lie in the flight, by all that is known already."""
        plane, anchor = self.flight.plane, self.stand.earth.anchor
        assert plane
        if anchor:
            place, radius_m = anchor.to_degrees(middle)[0], _ZONE_SIGMAS * anchor.sigma_m(middle)
        elif self._fix:
            node, fix = self._fix
            apart_m = math.dist(self.stand.graph.to_map(node, fix.antenna)[:2], middle[:2])
            place, radius_m = np.asarray(fix.place), _ZONE_SIGMAS * _FIX_DOUBT * fix.claimed_m + apart_m
        else:
            return None
        east, north, _ = plane.to_metres(np.array([place[0], place[1], plane.altitude_m]))[0]
        return search.Zone(complex(east, north), _ZONE_M + radius_m)

    def _follow(self, node: int) -> bool:
        """Go on from the pairs around a node. False if they are too few, or lead to no fit."""
        paired = [tree for tree in self._around(node) if tree.id in self._pairs]
        return len(paired) >= _LEAST_PAIRED and self._fit(node, *self._pose(paired))

    def _pose(self, paired: list[MappedTree]) -> tuple[complex, complex]:
        """The turn and shift of the map in the flight, by these trees' pairs."""
        here = np.array([complex(*tree.stem.centre[:2]) for tree in paired])
        feet = np.array([self._pairs[tree.id].foot for tree in paired])
        turn, shift = rigid_fit(here, feet, np.ones(len(here)))
        return complex(turn), complex(shift)

    def _fit(self, node: int, turn: complex, shift: complex) -> bool:
        """Pair the trees around a node anew, from a pose of the map in the flight. False if they do not fit."""
        stems = _stems(trees := self._around(node))
        fit = fitted(self.flight, stems, np.array([turn]), np.array([shift + turn * stems.middle]))
        if fit.evidence[0] < _LEAST_EVIDENCE:
            return False
        self.scatter_m, self._pairings = float(fit.scatter_m[0]), self._pairings + 1
        self._keep_pairs(node, trees, stems, fit)
        return True

    def _keep_pairs(self, node: int, trees: list[MappedTree], stems: Stems, fit: Fits) -> None:
        pairs, tops = pair_up(self.flight, stems, fit), dict(self.stand.properties.get(TOPS, {}))
        inner = abs(stems.places + stems.middle - complex(*self._place(node)[:2])) < AROUND_M - _RIM_M
        taken = set(pairs.tops[inner[pairs.stems]].tolist())
        outdated = [trees[k].id for k in np.flatnonzero(inner)] + [k for k, p in self._pairs.items() if p.top in taken]
        for tree_id in outdated:
            self._pairs.pop(tree_id, None)
            self._sure.pop(tree_id, None)
            tops.pop(str(tree_id), None)
        for k, top, foot, sigma_m, sure in zip(*(column.tolist() for column in vars(pairs).values()), strict=True):
            if not inner[k]:
                continue
            tree = trees[k]
            if own := [visit for visit in tree.visits if visit.piece is None]:
                visit = min(own, key=lambda visit: doubt(visit.sighting))
                self._pairs[tree.id] = _Pair(visit.node, visit.sighting.centre, top, foot, sigma_m)
            if sure and tree.sure:
                self._sure[tree.id] = top
        self.stand.properties[TOPS] = tops

    def _tell_earth(self) -> None:
        stand, flight = self.stand, self.flight
        self._pairs = {k: pair for k, pair in self._pairs.items() if k in stand.trees.by_id}
        if len(self._pairs) < _LEAST_PAIRED:
            return
        self._give_heights()
        nodes, places, tops, feet, sigmas_m = map(np.array, zip(*self._pairs.values(), strict=True))
        assert flight.plane
        z = flight.terrain_m[tops] + BREAST_HEIGHT_M
        stand.earth.hold_to(Feet(flight.plane, self._settings.prior_sigma_m, nodes, places, feet, z, sigmas_m))

    def _give_heights(self) -> None:
        """With the growth as it is known now. A stem that was seen to go on above a top is not its owner after all."""
        flight, trees, properties = self.flight, self.stand.trees.by_id, self.stand.properties
        owners = [(trees[k], top) for k, top in self._sure.items() if k in trees]
        gains_m = np.array([tree.fate.height_m - flight.heights_m[top] for tree, top in owners if tree.fate.height_m])
        self._growth = estimate_growth(
            gains_m[np.isfinite(gains_m)], self._years, self._settings.prior_growth_m_per_year
        )
        tops = dict(properties[TOPS])
        for tree, top in owners:
            height_m = flight.heights_m[top] + self._growth.height_m
            if tree.stem.seen_to_m < height_m + BREAST_HEIGHT_M:
                tops[str(tree.id)] = kept_top(height_m, flight.crown_areas_m2[top])
            else:
                tops.pop(str(tree.id), None)
        curve = stand_curve(((tree.id, tree.stem, tree.fate) for tree in trees.values()), tops)
        properties.update({TOPS: tops, CURVE: curve, GROWTH: asdict(self._growth)})

    def _place(self, node: int) -> Floats:
        return self.stand.graph.to_map(node, self.stand.graph.places[node])

    def _around(self, node: int) -> list[MappedTree]:
        """Felled trees too: they stood when the stand was flown, and their tops are no neighbour's."""
        return [tree for tree in self.stand.trees.near(self._place(node), AROUND_M) if tree.listed]


def _stems(trees: list[MappedTree]) -> Stems:
    return Stems.of(landmarks_of([tree.stem for tree in trees]))
