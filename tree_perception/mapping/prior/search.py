"""Finds a group of stems in a flight with no first guess, or says why it cannot.

A few thick stems are each tried under every top, and their neighbours vote for the heading. The poses with the most
votes are fitted. The best is believed only if chance could not give as good a one, and no other comes near it.
"""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints
from tree_perception.core.compiled import kernel
from tree_perception.mapping.prior.fitting import GROUND_SIGMA_M, TILT_SIGMA_RAD, Fits, Stems, fitted
from tree_perception.mapping.prior.flight import Flight

LEAST_STEMS = 12
TOO_FEW = "too few stems were mapped"
OUTSIDE = "the GNSS fixes or the saved map put the machine outside it"
NO_FIT = "the stems fit its tops nowhere better than by chance, so it may be of another stand"
AMBIGUOUS = "the stems fit its tops in more than one place, as in a stand planted in rows"

_PIVOTS, _CARRIES = 6, (0.2, 0.9)  # stems that are tried under each top, each with these shares of the leans
_VOTERS, _NEAREST_VOTER_M, _NEIGHBOURS = 40, 3.0, 72  # stems around a pivot, and tops around a top
_HEADINGS, _VOTE_M = 128, 1.0
_TOPS_AT_ONCE = 10_000
_ROUGH, _ROUGH_STEPS, _FINE = 800, 3, 60  # poses that are fitted roughly, and then in full
_LEAST_ODDS = math.log(1e3)  # against chance, over all the poses that were searched
_LEAST_LEAD, _LEAST_LEAD_SHARE = math.log(1e4), 0.3  # of the evidence, over that of the next best pose
_SAME_POSE_M = 1.5


@dataclass(frozen=True)
class Zone:
    """A circle in the flight, in which the middle of the stems is known to lie."""

    centre: complex
    radius_m: float


def find(flight: Flight, stems: Stems, zone: Zone | None = None) -> Fits | str:
    """The one pose of the stems in the flight, or why there is none."""
    if len(stems) < LEAST_STEMS:
        return TOO_FEW
    tops, spread_m = np.arange(len(flight)), math.sqrt(np.mean(abs(stems.places) ** 2))
    if zone:
        tops = tops[abs(flight.places - zone.centre) < zone.radius_m + spread_m]
    if len(tops) < _PIVOTS:
        return OUTSIDE
    rough = fitted(flight, stems, *_voted_poses(flight, stems, tops), _ROUGH_STEPS)
    rough = rough[np.argsort(-rough.evidence)[:_FINE]]
    fits = fitted(flight, stems, rough.turn, rough.shift)
    best = fits[np.argsort(-fits.evidence)[:1]]
    evidence, area_m2 = float(best.evidence[0]), float(np.sum(1 / flight.per_m2[tops]))
    if evidence < _log_poses(area_m2, best, spread_m) + _LEAST_ODDS:
        return NO_FIT
    elsewhere = abs(fits.feet(stems) - best.feet(stems)).mean(axis=1) > _SAME_POSE_M
    if evidence - fits.evidence[elsewhere].max(initial=0.0) < max(_LEAST_LEAD, _LEAST_LEAD_SHARE * evidence):
        return AMBIGUOUS
    if zone and abs(best.shift[0] - zone.centre) > zone.radius_m:
        return NO_FIT
    return best


def warm_up() -> None:
    """Compile or load the search."""
    _votes(np.ones((1, 1, 3)), np.ones((1, 1, 4)))


def _log_poses(area_m2: float, fit: Fits, spread_m: float) -> float:
    """The logarithm of how many poses in an area can be told apart by a fit as sharp as this."""
    sigma_m = float(fit.scatter_m[0]) / math.sqrt(max(float(fit.pairs[0]), 1.0))
    return math.log(area_m2 * math.tau * max(spread_m, 1.0) / (math.tau**1.5 * sigma_m**3))


def _voted_poses(flight: Flight, stems: Stems, tops: Ints) -> tuple[Complexes, Complexes]:
    """The turns and shifts with the most votes, among those that put a pivot under one of `tops`."""
    height_m = np.median(flight.likely_heights_m[tops])
    reach_m = math.sqrt(min(_NEIGHBOURS, len(flight)) / (np.pi * np.median(flight.per_m2[tops])))
    central = np.argsort(abs(stems.places))[: max(len(stems) // 2, _PIVOTS)]
    pivots = central[np.argsort(-stems.top_chances[central], kind="stable")[:_PIVOTS]]
    crowns = [stems.places + carry * height_m * stems.leans for carry in _CARRIES]
    voters = np.array([_voters(stems, places, pivot, reach_m) for places in crowns for pivot in pivots])
    parts = np.array_split(tops, len(tops) // _TOPS_AT_ONCE + 1)
    votes = np.concatenate([_votes(_neighbours(flight, part), voters) for part in parts])
    top, pivot = np.divmod(np.argsort(-votes[..., 0], axis=None)[:_ROUGH], len(voters))
    turn = np.exp(1j * votes[top, pivot, 1])
    return turn, flight.places[tops[top]] - turn * np.concatenate([places[pivots] for places in crowns])[pivot]


def _voters(stems: Stems, crowns: Complexes, pivot: int, reach_m: float) -> Floats:
    """Rows of distance, bearing, rise of the ground and its tolerance, by distance. Spare rows are infinitely far."""
    offsets = crowns - crowns[pivot]
    within = np.flatnonzero((abs(offsets) > _NEAREST_VOTER_M) & (abs(offsets) < reach_m))
    chosen = within[np.argsort(-stems.top_chances[within], kind="stable")[:_VOTERS]]
    chosen = chosen[np.argsort(abs(offsets[chosen]))]
    distances_m, rises_m = abs(offsets[chosen]), stems.ground_m[chosen] - stems.ground_m[pivot]
    tolerances_m = 2 * GROUND_SIGMA_M + _VOTE_M * stems.slope + TILT_SIGMA_RAD * distances_m
    rows = np.full((_VOTERS, 4), np.inf)
    rows[: len(chosen)] = np.column_stack([distances_m, np.angle(offsets[chosen]), rises_m, tolerances_m])
    return rows


def _neighbours(flight: Flight, tops: Ints) -> Floats:
    """For each of `tops`, rows of distance, bearing and rise of the ground, by distance."""
    distances_m, rows = flight.nearest(flight.places[tops], _NEIGHBOURS)
    bearings = np.angle(flight.places[rows] - flight.places[tops, None])
    return np.stack([distances_m, bearings, flight.terrain_m[rows] - flight.terrain_m[tops, None]], axis=-1)


@kernel
def _votes(neighbours: Floats, voters: Floats) -> Floats:
    """For each top and pivot: by how many deviations the best heading's votes exceed the mean, and that heading."""
    best = np.zeros((len(neighbours), len(voters), 2))
    counts, last_voter, per_rad = np.zeros(_HEADINGS, np.int64), np.zeros(_HEADINGS, np.int64), _HEADINGS / math.tau
    for top in range(len(neighbours)):
        for pivot in range(len(voters)):
            for heading in range(_HEADINGS):
                counts[heading], last_voter[heading] = 0, -1
            first = 0
            for voter in range(voters.shape[1]):
                distance = voters[pivot, voter, 0]
                while first < neighbours.shape[1] and neighbours[top, first, 0] < distance - _VOTE_M:
                    first += 1
                for other in range(first, neighbours.shape[1]):
                    further = neighbours[top, other, 0] - distance
                    if further >= _VOTE_M:
                        break
                    if abs(neighbours[top, other, 2] - voters[pivot, voter, 2]) > voters[pivot, voter, 3]:
                        continue
                    middle = (neighbours[top, other, 1] - voters[pivot, voter, 1]) * per_rad + 2 * _HEADINGS + 0.5
                    half = math.sqrt(max(_VOTE_M**2 - further**2, 0.0)) / distance * per_rad
                    for unwound in range(int(middle - half), int(middle + half) + 1):
                        heading = unwound & (_HEADINGS - 1)
                        counts[heading] += last_voter[heading] != voter
                        last_voter[heading] = voter
            most, total = 0, 0
            for heading in range(_HEADINGS):
                total += counts[heading]
                most = heading if counts[heading] > counts[most] else most
            best[top, pivot, 0] = (counts[most] - total / _HEADINGS) / math.sqrt(total / _HEADINGS + 2)
            best[top, pivot, 1] = most / per_rad
    return best
