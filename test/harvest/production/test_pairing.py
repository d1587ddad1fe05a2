import itertools

import numpy as np
import pytest

from tree_perception.core.geometry.geodesy import TangentPlane
from tree_perception.harvest.production import matching, pairing
from tree_perception.harvest.production.hpr import CutStem
from tree_perception.harvest.production.pairing import Fellings, pair_stems

START_S = 1.75e9
EARTH = TangentPlane(62.0, 25.0)


def shift(seed, count=50, timed=True, placed=False, offset_s=0.0, unseen=(), unrecorded=(), late=()):
    """Stems whose key is their tree's id, and fellings. The lidar is 1.5 cm too thick, and both sides have errors."""
    rng = np.random.default_rng(seed)
    dbh_m, times_s = rng.normal(0.18, 0.05, count).clip(0.08), START_S + np.cumsum(rng.uniform(20, 60, count))
    machine = np.c_[1.2 * np.arange(count), np.zeros(count)]
    places = machine + rng.uniform([2, -9], [8, 9], (count, 2))
    on_earth = (places @ [1, 1j] + rng.normal(0, 1.5, (count, 2)) @ [1, 1j]) * np.exp(2j)
    degrees = EARTH.to_degrees(np.c_[on_earth.real, on_earth.imag, np.zeros(count)])
    stems = [
        CutStem(
            k,
            dbh_m[k] + rng.normal(0, 0.005),
            times_s[k] + offset_s + rng.uniform(0, 10) if timed else None,
            crane_at=tuple(degrees[k, :2]) if placed else None,
        )
        for k in range(count)
        if k not in unrecorded
    ]
    within_s = np.where(np.isin(np.arange(count), late), 100.0, 1.0)
    noticed_s = times_s + within_s * rng.uniform(-1, 1, count)
    ids = np.array([k for k in np.argsort(noticed_s) if k not in unseen])
    lidar_m = dbh_m + rng.normal(0.015, 0.012, count)
    return stems, Fellings(ids, lidar_m[ids], noticed_s[ids], within_s[ids], places[ids], machine[ids])


def right_and_wrong(stems, fellings):
    partners = pair_stems(stems, fellings).partners
    right = [fellings.ids[k] == stem.key for stem, k in zip(stems, partners, strict=True) if k >= 0]
    return sum(right), len(right) - sum(right)


@pytest.mark.parametrize("offset_s", [0.0, 47.0, -7200.0])
def test_with_times_nearly_all_are_paired_whatever_the_clocks_say(offset_s):
    for seed in range(10):
        stems, fellings = shift(seed, offset_s=offset_s)
        right, wrong = right_and_wrong(stems, fellings)
        assert right >= 48 and wrong == 0
    assert pair_stems(stems, fellings).clock_offset_s == pytest.approx(offset_s + 5, abs=2)


@pytest.mark.parametrize(("timed", "placed", "least"), [(True, False, 42), (False, False, 3), (False, True, 25)])
def test_none_is_paired_wrongly_when_both_sides_miss_some(timed, placed, least):
    faults = {"unseen": (3, 20, 21), "unrecorded": (11, 40), "late": (30,)}
    counts = np.array([right_and_wrong(*shift(seed, timed=timed, placed=placed, **faults)) for seed in range(10)])
    assert counts[:, 1].sum() == 0 and counts[:, 0].mean() >= least


def test_what_one_side_missed_is_told_from_what_is_ambiguous():
    stems, fellings = shift(1, unseen=(7,), unrecorded=(30,))
    pairing = pair_stems(stems, fellings)
    assert [stems[k].key for k in np.flatnonzero(pairing.stem_seen < 0.1)] == [7]
    assert fellings.ids[pairing.tree_recorded < 0.1].tolist() == [30]


@pytest.mark.parametrize("timed", [True, False])
def test_the_files_of_another_shift_pair_with_nothing(timed):
    for seed in range(10):
        assert (pair_stems(shift(seed, timed=timed)[0], shift(seed + 100)[1]).partners < 0).all()


def test_a_drive_is_found_within_the_files_of_a_whole_site():
    right, wrong = right_and_wrong(*shift(2, 600, unseen=[*range(300), *range(350, 600)]))
    assert right >= 48 and wrong == 0


@pytest.mark.parametrize("faults", [{"unseen": [49]}, {"unrecorded": [49]}, {"count": 80, "unseen": range(50, 80)}])
def test_order_pairs_lists_that_do_not_end_together(faults):
    counts = np.array([right_and_wrong(*shift(seed, timed=False, placed=True, **faults)) for seed in range(5)])
    assert counts[:, 1].sum() == 0 and counts[:, 0].mean() >= 35


def test_a_few_fellings_pair_where_the_clocks_agree():
    counts = np.array([right_and_wrong(*shift(seed, 4)) for seed in range(20)])
    assert counts[:, 1].sum() == 0 and counts[:, 0].mean() >= 2


def test_two_stems_of_one_size_and_time_stay_unpaired():
    stems, fellings = shift(3)
    stems[11] = CutStem(11, stems[10].dbh_m + 0.004, stems[10].time_s)
    fellings.dbh_m[11], fellings.times_s[11] = fellings.dbh_m[10] + 0.004, fellings.times_s[10] + 1
    pairing = pair_stems(stems, fellings)
    assert np.flatnonzero(pairing.partners < 0).tolist() == [10, 11] and (pairing.stem_seen[10:12] > 0.5).all()


def test_the_probabilities_of_pairs_are_near_those_of_counting_every_assignment():
    rng = np.random.default_rng(0)
    for _ in range(30):
        ratios = np.exp(rng.normal(-3, 4, (3, 3)))
        weights = ratios * 0.85 / (matching.FIRST_ONLY * matching.SECOND_ONLY)
        exact, total = np.zeros((3, 3)), 0.0
        for partners in set(itertools.permutations([0, 1, 2, -1, -1, -1], 3)):
            pairs = [(i, j) for i, j in enumerate(partners) if j >= 0]
            total += (weight := np.prod([weights[pair] for pair in pairs]))
            for pair in pairs:
                exact[pair] += weight
        assert (exact[matching.in_any_order(ratios) >= 0.99] / total >= 0.97).all()
        assert (matching.in_any_order(ratios)[exact / total >= 0.999] >= 0.99).all()


def alignments(weights, i, j):
    """The weight and the pairs of each way on from items `i` and `j` until a list ends, none along a list's start."""
    if i == len(weights) or j == len(weights[0]):
        yield 1.0, []
        return
    for di, dj, step in ((1, 1, weights[i, j]), (1, 0, matching.FIRST_ONLY), (0, 1, matching.SECOND_ONLY)):
        if i + di and j + dj:
            for weight, pairs in alignments(weights, i + di, j + dj):
                yield step * weight, [(i, j)] * (di * dj) + pairs


@pytest.mark.parametrize("size", [(1, 1), (1, 3), (3, 1), (3, 3), (4, 3), (2, 5)])
def test_the_probabilities_in_order_are_those_of_counting_every_alignment(size):
    ratios = np.exp(np.random.default_rng(0).normal(0, 3, size))
    exact, total = np.zeros(size), sum(size)
    for start in [(i, 0) for i in range(size[0])] + [(0, j) for j in range(1, size[1])]:
        for weight, pairs in alignments(0.85 * ratios, *start):
            total += weight
            for pair in pairs:
                exact[pair] += weight
    np.testing.assert_allclose(matching.in_order(ratios), exact / total)


def long_shift(timed, seen):
    """Of 4,000 stems, the lidar was there for `seen`, and missed some of those."""
    rng = np.random.default_rng(0)
    unseen = {k for k in range(4000) if k not in seen or rng.random() < 0.07}
    return shift(0, 4000, timed, not timed, 300.0, unseen, set(rng.choice(4000, 100).tolist()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("timed", "seen", "least"),
    [(True, range(2500, 3200), 0.9), (True, range(0, 4000, 6), 0.8), (False, range(2500, 3200), 0.5)],
)
def test_long_lists_are_paired_without_weighing_every_stem_against_every_felling(monkeypatch, timed, seen, least):
    stems, fellings = long_shift(timed, seen)
    widths, density = [], pairing._density
    monkeypatch.setattr(
        pairing, "_density", lambda errors, *rest: widths.append(errors.shape[1]) or density(errors, *rest)
    )
    right, wrong = right_and_wrong(stems, fellings)
    assert right >= least * len(fellings.ids) and wrong <= 0.005 * right
    assert max(widths) <= 200 < len(fellings.ids) / 3


@pytest.mark.slow
@pytest.mark.parametrize("timed", [True, False])
def test_long_lists_of_other_shifts_pair_with_nothing(timed):
    assert (pair_stems(shift(0, 3000, timed)[0], shift(1, 400)[1]).partners < 0).all()
