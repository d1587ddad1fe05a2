"""Houses that a flight does not classify, each with a tree close beside it."""

import numpy as np
import pytest

from tree_perception.core.records import tree_values

from .test_kinds import detect

MIDDLES = np.array([15 + 15j, 45 + 15j, 15 + 45j, 45 + 45j])
TURNS = np.exp(1j * np.array([0.3, 1.0, 2.0, 2.9]))
LONG_M, WIDE_M, EAVES_M = 7.0, 4.5, 7.0  # the first two are half sides
TREES = MIDDLES + TURNS * 1j * (WIDE_M + 3)


def town(per_m2, noise_m):
    """A flat roof with a parapet, a gable, a hip, and a flat roof with a hut on it. All have walls and a chimney."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 60, (per_m2 * 60**2, 2)) @ (1, 1j)
    z, walls = np.zeros(len(places)), []
    for kind, (middle, turn, tree) in enumerate(zip(MIDDLES, TURNS, TREES, strict=True)):
        local = (places - middle) / turn
        to_end, to_side = LONG_M - abs(local.real), WIDE_M - abs(local.imag)
        to_edge = np.minimum(to_end, to_side)
        roof_m = [0.7 * (to_edge < 0.3), 0.6 * to_side, 0.6 * to_edge, 2.5 * (abs(local - 3) < 1.5)][kind]
        z = np.where(to_edge > 0, EAVES_M + roof_m + 1.5 * (abs(local + 1) < 0.4), z)
        out = abs(places - tree) / 3
        crown_z = 16 - 7 * out**2 - rng.exponential(0.8, len(z))
        z = np.where((out < 1) & (rng.random(len(z)) < 0.85), np.maximum(z, crown_z), z)
        wall = middle + turn * (
            rng.uniform(-LONG_M, LONG_M, 20 * per_m2) + 1j * WIDE_M * rng.choice([-1, 1], 20 * per_m2)
        )
        walls.append(np.column_stack([wall.real, wall.imag, rng.uniform(0, EAVES_M, len(wall))]))
    points = np.vstack([np.column_stack([places.real, places.imag, z]), *walls])
    return points + rng.normal(0, noise_m, points.shape)


@pytest.mark.parametrize(("per_m2", "noise_m"), [(5, 0.02), (12, 0.05), (30, 0.05), (80, 0.02)])
def test_no_part_of_a_house_is_a_tree_and_the_tree_beside_it_is_found(per_m2, noise_m):
    found = tree_values(detect(town(per_m2, noise_m)).trees, "x", "y") @ (1, 1j)
    apart_m = abs(found[:, None] - TREES)
    assert apart_m.min(axis=1).max() < 3 and apart_m.min(axis=0).max() < 1.5
