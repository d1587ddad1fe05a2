"""Finds a group of stems in a flight with no first guess, or says why it cannot.

A few thick stems are each tried under every top, and their neighbours vote for the heading. The poses with the most
votes are fitted. The best is believed only if chance could not give as good a one, and no other comes near it.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints
from tree_perception.core.compiled import kernel, step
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
_WIDEST_ARC = math.ceil(2 * _VOTE_M / _NEAREST_VOTER_M * _HEADINGS / math.tau) + 1  # of the headings of one vote
_COUNT_BITS = _VOTERS.bit_length()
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
    _votes(np.ones((1, 1, 3)), np.full((1, 1, 4), np.inf), _arcs())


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
    votes = np.concatenate([_votes(_neighbours(flight, part), voters, _arcs()) for part in parts])
    top, pivot = np.divmod(
        np.argpartition(-votes[..., 0], min(_ROUGH, votes.size // 2 - 1), axis=None)[:_ROUGH], len(voters)
    )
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


@cache
def _arcs() -> Ints:
    """A bit for each heading, in two words: for each first heading and number of further ones, those of that arc."""
    first, further, heading = np.ogrid[:_HEADINGS, :_WIDEST_ARC, :_HEADINGS]
    return np.packbits((heading - first) % _HEADINGS <= further, axis=2, bitorder="little").view("<i8")


@kernel
def _votes(neighbours: Floats, voters: Floats, arcs: Ints) -> Floats:
    """For each top and pivot: by how many deviations the best heading's votes exceed the mean, and that heading.

    A voter's ballot has a bit for each heading at which it has a top. All headings are counted at once, in binary:
    `counts[k]` holds bit k of each one's count.
    """
    best, counts = np.zeros((len(neighbours), len(voters), 2)), np.zeros((_COUNT_BITS, 2), np.int64)
    per_rad, last = _HEADINGS / math.tau, neighbours.shape[1]
    for top in range(len(neighbours)):
        for pivot in range(len(voters)):
            counts[:], first = 0, 0
            for voter in range(voters.shape[1]):
                distance, bearing = voters[pivot, voter, 0], voters[pivot, voter, 1]
                rise, tolerance = voters[pivot, voter, 2], voters[pivot, voter, 3]
                while first < last and neighbours[top, first, 0] < distance - _VOTE_M:
                    first += 1
                low = high = 0
                per_m = per_rad / distance
                for other in range(first, last):
                    further = neighbours[top, other, 0] - distance
                    if further >= _VOTE_M:
                        break
                    middle = (neighbours[top, other, 1] - bearing) * per_rad + 2 * _HEADINGS + 0.5
                    half = math.sqrt(abs(_VOTE_M**2 - further**2)) * per_m
                    begin, end = int(middle - half), int(middle + half)
                    start, width = np.uint64(begin & (_HEADINGS - 1)), np.uint64(end - begin)
                    on_its_ground = int(abs(neighbours[top, other, 2] - rise) > tolerance) - 1  # all bits, or none
                    low |= arcs[start, width, 0] & on_its_ground
                    high |= arcs[start, width, 1] & on_its_ground
                for bit in range(_COUNT_BITS):
                    counts[bit, 0], low = counts[bit, 0] ^ low, counts[bit, 0] & low
                    counts[bit, 1], high = counts[bit, 1] ^ high, counts[bit, 1] & high
            most, total, heading = _leader(counts)
            best[top, pivot, 0] = (most - total / _HEADINGS) / math.sqrt(total / _HEADINGS + 2)
            best[top, pivot, 1] = heading / per_rad
    return best


@step
def _leader(counts: Ints) -> tuple[int, int, int]:
    """Of counts in binary: the greatest, their sum, and the first heading that has the greatest."""
    low, high, most, total = -1, -1, 0, 0  # the first two mark the headings that are still in the lead
    for bit in range(_COUNT_BITS - 1, -1, -1):
        total += (_ones(counts[bit, 0]) + _ones(counts[bit, 1])) << bit
        if low & counts[bit, 0] or high & counts[bit, 1]:
            low, high, most = low & counts[bit, 0], high & counts[bit, 1], most + (1 << bit)
    if low:
        return most, total, _ones(~low & (low - 1))  # the bits below the lowest that is set
    return most, total, _HEADINGS // 2 + _ones(~high & (high - 1))


@step
def _ones(word: int) -> int:
    """How many bits are set. The compiler makes one instruction of this loop."""
    count = 0
    while word:
        word, count = word & (word - 1), count + 1
    return count
