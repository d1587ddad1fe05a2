"""Lying stems on a floor with ground cover, at several densities."""

import numpy as np
import pytest

from tree_perception.change.axis import Axis
from tree_perception.change.fallen import fates

FEET = np.mgrid[20:81:30, 20:81:30].reshape(2, -1).T.astype(float)
AXES = [Axis(foot, np.zeros(2), 20.0) for foot in FEET]
LYING = [0, 2, 4, 7]


def floor(seed, per_m2, logs=()):
    """Each of `logs` is a butt and a heading, as complex numbers. It is 18 m long, 22 cm thick, and a little bent."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 100, (int(per_m2 * 100**2), 2))
    heights_m = rng.uniform(0, 0.25, len(xy)) * (rng.random(len(xy)) < 0.4)
    for butt, heading in logs:
        along = (xy @ (1, 1j) - butt) / heading
        on_log = (abs(along.imag - 0.1 * np.sin(along.real / 4)) < 0.11) & (along.real > 0) & (along.real < 18)
        heights_m[on_log] = 0.3 + 0.02 * along.real[on_log]
    return np.column_stack([xy, heights_m + rng.normal(0, 0.02, len(xy))]).astype(np.float32)


def fallen_logs():
    return [(FEET[k] @ (1, 1j) + 0.3j, np.exp(1j * k)) for k in LYING]


def test_a_dense_flight_tells_every_fate():
    found = fates(AXES, floor(0, 40), floor(1, 40, fallen_logs()))
    assert found == ["fallen" if k in LYING else "removed" for k in range(len(FEET))]


@pytest.mark.parametrize("per_m2", [2, 5, 10, 20])
def test_a_sparse_flight_gives_the_right_fate_or_none(per_m2):
    found = fates(AXES, floor(0, per_m2), floor(1, per_m2, fallen_logs()))
    assert all(fate in (None, "fallen" if k in LYING else "removed") for k, fate in enumerate(found))


def test_a_tree_that_may_lie_where_the_floor_was_not_seen_has_no_fate():
    after = floor(1, 40, fallen_logs())
    assert fates(AXES[:1], floor(0, 40), after[after[:, 0] < FEET[0, 0] + 0.5]) == [None]


def test_an_old_log_and_one_that_passes_by_are_not_the_trees_own():
    old, passing = (FEET[0] @ (1, 1j), 1), (FEET[1] @ (1, 1j) - 7, 1)
    assert "fallen" not in fates(AXES[:2], floor(0, 40, [old]), floor(1, 40, [old, passing]))
