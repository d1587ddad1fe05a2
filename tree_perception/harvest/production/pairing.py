"""Which felled tree each stem of a production file was: by time or else by order, and by size and place.

The two clocks, the lidar's bias and the map's place on the earth are unknown. A first round pairs on wide tolerances,
and each later one on what the pairs so far show of them.

Long lists are first laid roughly side by side, and then paired stretch by stretch, so that time and memory grow with
the sum of their lengths.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.harvest.production.hpr import CutStem
from tree_perception.harvest.production.matching import SECOND_ONLY, in_any_order, in_order

SURE = 0.99  # the probability from which a pair is reported
_ROUNDS, _LEAST_PAIRS = 3, 8  # fewer pairs say too little of a tolerance
_SIZE_M, _LEAST_SIZE_M = 0.02, 0.01  # the first tolerance, and the least that an estimate may give
_TIME_S, _LEAST_TIME_S = 8.0, 2.0
_LEAST_PLACE_M = 1.5
_TAILS = 4  # degrees of freedom of Student's t, which every error is taken to follow
_USUAL_SPREAD_M, _USUAL_GAP_S = 0.05, 30.0  # of sizes and between stems, where a list is too short to show them
_TRIED_OFFSETS, _OFFSET_ODDS = 12, 100.0
_IN_STEP_S, _ADRIFT_S = 30.0, 86_400.0  # clocks agree within the first, or as likely only within the second
_AT_ONCE = 250_000  # combinations of a stem and a felling: up to so many, all are weighed together
_STRETCH, _CONTEXT = 100, 25  # fellings that are paired at a time, and those on either side that are weighed with them
_MARGIN = 150  # stems on either side of those that a stretch is expected among
_CLOCK_SAMPLE = 50  # combinations for each stem and felling, to find the clocks' offset with
_PROBES, _PROBE = 5, 200  # runs of fellings whose sizes are looked for among all the stems, and their length


@dataclass(frozen=True)
class Fellings:
    """The felled trees of a drive, in order of time. What is unknown is NaN."""

    ids: Ints
    dbh_m: Floats
    times_s: Floats
    within_s: Floats  # how far either way the true time may lie
    places: Floats  # (n, 2) in the map frame
    machine_places: Floats  # (n, 2) where the sensor was then

    def part(self, rows: slice) -> "Fellings":
        """Some of them."""
        return Fellings(*(getattr(self, column.name)[rows] for column in fields(self)))


@dataclass(frozen=True)
class Pairing:
    """For each stem, its row among the fellings."""

    partners: Ints  # -1 where none is sure
    stem_seen: Floats  # the probability that a stem has any partner
    tree_recorded: Floats  # and that a felling has
    clock_offset_s: float | None = None  # the machine's time less the lidar's; None if times were not used


def pair_stems(stems: Sequence[CutStem], fellings: Fellings) -> Pairing:
    """An ambiguous stem stays unpaired."""
    partners, stem_seen, tree_recorded = np.full(len(stems), -1), np.zeros(len(stems)), np.zeros(len(fellings.ids))
    if not len(stems) or not len(fellings.ids):
        return Pairing(partners, stem_seen, tree_recorded)
    dbh_m, times_s = np.array([(stem.dbh_m, stem.time_s) for stem in stems], float).T
    offset_s = _clock_offset_s(dbh_m, times_s, fellings)
    refined_s, most_pairs = offset_s, 0
    for rows, weighed, own in _stretches(dbh_m, times_s, fellings, offset_s):
        chances, local_s = _chances([stems[row] for row in rows], fellings.part(weighed), offset_s)
        chances = chances[:, own.start - weighed.start : own.stop - weighed.start]
        stem_seen[rows] += chances.sum(axis=1)
        tree_recorded[own] = chances.sum(axis=0)
        sure_rows, sure_columns = np.nonzero(chances >= SURE)
        partners[rows[sure_rows]] = own.start + sure_columns
        if len(sure_rows) > most_pairs:
            refined_s, most_pairs = local_s, len(sure_rows)
    partners[stem_seen > 1.5] = -1  # two stretches claim it
    if offset_s is None:  # nothing says in which order the stems of a bunch were cut
        partners[[stem.bunch is not None for stem in stems]] = -1
    return Pairing(partners, stem_seen, tree_recorded, refined_s)


def _stretches(
    dbh_m: Floats, times_s: Floats, fellings: Fellings, offset_s: float | None
) -> Iterator[tuple[Ints, slice, slice]]:
    """For each stretch: the stems that it may have, the fellings to weigh, and those of them that are its own."""
    count = len(fellings.ids)
    if len(dbh_m) * count <= _AT_ONCE:
        yield np.arange(len(dbh_m)), slice(0, count), slice(0, count)
        return
    if offset_s is None:
        order = np.arange(len(dbh_m))
        earliest = latest = _expected_by_size(dbh_m, fellings.dbh_m)
    else:
        order, within_s = np.argsort(times_s, kind="stable"), np.nan_to_num(fellings.within_s)
        earliest = np.searchsorted(times_s[order], fellings.times_s + offset_s - within_s)
        latest = np.searchsorted(times_s[order], fellings.times_s + offset_s + within_s)
    for start in range(0, len(earliest), _STRETCH):
        weighed = slice(max(start - _CONTEXT, 0), start + _STRETCH + _CONTEXT)
        first, last = max(earliest[weighed].min() - _MARGIN, 0), max(latest[weighed].max() + _MARGIN, 0)
        if len(rows := order[first:last]):
            yield np.sort(rows), weighed, slice(start, start + _STRETCH)


def _expected_by_size(dbh_m: Floats, felled_dbh_m: Floats) -> Ints:
    """About where each felling lies among the stems, from runs of sizes that both lists have. Empty if none has."""
    columns, shifts = [], []
    starts = np.linspace(0, max(len(felled_dbh_m) - _PROBE, 0), _PROBES).astype(int)
    for start in np.unique(starts).tolist():
        sizes = felled_dbh_m[start : start + _PROBE] - dbh_m[:, None]
        chances = in_order(_size_ratios(sizes, dbh_m, 0.0, _SIZE_M))
        row, column = np.unravel_index(chances.argmax(), chances.shape)
        nearby = chances[max(row - _CONTEXT, 0) : row + _CONTEXT]
        if nearby[:, column].sum() > 0.9:
            columns.append(start + column)
            shifts.append(row - start - column)
    if not columns:
        return np.zeros(0, np.int64)
    each, ordered = np.arange(len(felled_dbh_m)), np.argsort(columns)
    return each + np.interp(each, np.take(columns, ordered), np.take(shifts, ordered)).astype(np.int64)


def _chances(stems: Sequence[CutStem], fellings: Fellings, offset_s: float | None) -> tuple[Floats, float | None]:
    """The probability (n, m) of each pair, and the clocks' offset as those pairs show it."""
    dbh_m, times_s = np.array([(stem.dbh_m, stem.time_s) for stem in stems], float).T
    sizes, lags_s = fellings.dbh_m - dbh_m[:, None], times_s[:, None] - fellings.times_s
    ratios, gap_s, tolerance_s = _size_ratios(sizes, dbh_m, 0.0, _SIZE_M), _typical_gap_s(times_s), _TIME_S
    for _ in range(_ROUNDS):
        if offset_s is None:
            chances = _by_order(ratios, fellings)
        else:
            chances = in_any_order(ratios * gap_s * _density(lags_s - offset_s, tolerance_s, fellings.within_s))
        likely, pairs = np.nonzero(chances > 0.5), np.nonzero(chances > 0.9)
        ratios = _size_ratios(sizes, dbh_m, *_centre_and_scale(sizes[likely], 0.0, _SIZE_M, _LEAST_SIZE_M))
        ratios *= _place_ratios(stems, fellings, *pairs)
        if offset_s is not None:
            offset_s, tolerance_s = _centre_and_scale(lags_s[pairs], offset_s, _TIME_S, _LEAST_TIME_S)
    return chances, offset_s


def _by_order(ratios: Floats, fellings: Fellings) -> Floats:
    """A felling takes no part if its time is so vague that another may have come before or after it."""
    times_s, within_s = fellings.times_s, np.nan_to_num(fellings.within_s)
    apart_s = np.abs(times_s[:, None] - times_s)
    swappable = (apart_s <= within_s[:, None] + within_s) & (within_s[:, None] >= within_s)
    placed = swappable.sum(axis=1) == 1  # with itself
    chances = np.zeros_like(ratios)
    if placed.any():
        chances[:, placed] = in_order(ratios[:, placed], 1 - placed.mean())
    # The others may be any of the stems that are left.
    left = np.maximum(1 - chances.sum(axis=1, keepdims=True), 0)
    chances[:, ~placed] = 0.5 * left / max(left.sum(), np.count_nonzero(~placed), 1)
    return chances


def _density(errors: Floats, scale: float, wider: Floats | float = 0.0) -> Floats:
    """Student's t, or zero where an error is unknown. `wider` is how far each column may be off besides."""
    scales = np.hypot(scale, np.nan_to_num(wider))
    return np.nan_to_num(0.375 / scales * (1 + (errors / scales) ** 2 / _TAILS) ** (-(_TAILS + 1) / 2))


def _centre_and_scale(errors: Floats, centre: float, scale: float, least: float) -> tuple[float, float]:
    errors = errors[np.isfinite(errors)]
    if len(errors) < _LEAST_PAIRS:
        return centre, scale
    centre = float(np.median(errors))
    return centre, max(1.5 * float(np.median(np.abs(errors - centre))), least)


def _size_ratios(differences_m: Floats, dbh_m: Floats, bias_m: float, tolerance_m: float) -> Floats:
    """Against how well a tree fits any stem at all: a match of rare sizes says more than one of common sizes."""
    fits = _density(differences_m - bias_m, tolerance_m)
    by_chance = (fits.sum(axis=0) + 2 * 0.375 / _USUAL_SPREAD_M) / (np.isfinite(dbh_m).sum() + 2)
    return np.where(np.isfinite(differences_m), fits / by_chance, 1.0)


def _typical_gap_s(times_s: Floats) -> float:
    gaps_s = np.diff(np.unique(times_s[np.isfinite(times_s)]))
    return float(np.median(gaps_s)) if len(gaps_s) >= 3 else _USUAL_GAP_S


def _clock_offset_s(dbh_m: Floats, times_s: Floats, fellings: Fellings) -> float | None:
    """The offset at which times and sizes agree far better than at any other, and than by chance."""
    affordable = max(_AT_ONCE, _CLOCK_SAMPLE * (len(dbh_m) + len(fellings.ids)))
    sample = fellings.part(slice(None, None, math.ceil(len(dbh_m) * len(fellings.ids) / affordable)))
    lags_s, within_s, gap_s = times_s[:, None] - sample.times_s, sample.within_s, _typical_gap_s(times_s)
    known = np.isfinite(lags_s)
    if known.mean() < 0.5:
        return None
    ratios = _size_ratios(sample.dbh_m - dbh_m[:, None], dbh_m, 0.0, _SIZE_M)
    bins, members = np.unique(np.round(lags_s[known] / _TIME_S), return_inverse=True)
    votes, sums_s = (np.bincount(members, ratios[known] * values) for values in (1, lags_s[known]))
    tried = np.union1d(np.argsort(votes)[-_TRIED_OFFSETS:], np.flatnonzero(np.abs(bins) * _TIME_S <= _IN_STEP_S))
    offsets_s, odds = sums_s[tried] / votes[tried], np.zeros(len(tried))
    first_s, last_s = np.fmin.reduce(lags_s, axis=0), np.fmax.reduce(lags_s, axis=0)
    for k, offset_s in enumerate(offsets_s):
        fits = (ratios * gap_s * _density(lags_s - offset_s, _TIME_S, within_s)).sum(axis=0)
        covered = (first_s - 2 * _TIME_S <= offset_s) & (offset_s <= last_s + 2 * _TIME_S)  # by the files
        prior = _TIME_S / (_IN_STEP_S if abs(offset_s) <= _IN_STEP_S else _ADRIFT_S)
        odds[k] = np.log(prior) + np.log(SECOND_ONLY + (1 - SECOND_ONLY) * fits[covered]).sum()
    best = odds.argmax()
    rival = odds[np.abs(offsets_s - offsets_s[best]) > 0.7 * gap_s].max(initial=-np.log(_OFFSET_ODDS) / 2)
    return float(offsets_s[best]) if odds[best] - rival > np.log(_OFFSET_ODDS) else None


def _place_ratios(stems: Sequence[CutStem], fellings: Fellings, rows: Ints, columns: Ints) -> Floats | float:
    """After the file's places have been turned and shifted onto the map's by the pairs (`rows`, `columns`)."""
    by_crane = 2 * sum(stem.crane_at is not None for stem in stems) > len(stems)
    degrees = np.array([(stem.crane_at if by_crane else stem.machine_at) or (np.nan, np.nan) for stem in stems])
    ours = (fellings.places if by_crane else fellings.machine_places) @ np.array([1, 1j])
    usable = np.isfinite(degrees[rows, 0]) & np.isfinite(ours[columns])
    if usable.sum() < _LEAST_PAIRS:
        return 1.0
    rows, columns, known = rows[usable], columns[usable], np.isfinite(degrees[:, 0])
    theirs = np.full(len(stems), np.nan, complex)
    metres = TangentPlane(*degrees[rows[0]]).to_metres(np.column_stack([degrees[known], np.zeros(known.sum())]))
    theirs[known] = metres[:, 0] + 1j * metres[:, 1]
    theirs, ours = theirs - theirs[rows].mean(), ours - ours[columns].mean()
    turn = np.exp(1j * np.angle(np.vdot(theirs[rows], ours[columns])))
    apart_m = np.abs(theirs[:, None] * turn - ours)
    tolerance_m = max(float(np.median(apart_m[rows, columns])), _LEAST_PLACE_M)
    fits = np.nan_to_num((1 + (apart_m / tolerance_m) ** 2 / _TAILS) ** (-(_TAILS + 2) / 2))
    # Stems that are cut one after the other stand near each other anyway, so only those are compared with.
    by_chance = np.mean([fits[np.clip(rows + step, 0, len(stems) - 1), columns].mean() for step in (-1, 0, 1)])
    return np.where(np.isfinite(apart_m), fits / by_chance, 1.0)
