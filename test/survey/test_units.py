import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, Tree
from tree_perception.survey.units import require_credible_units

FEET = 1 / 0.3048


def judge(dbh_m, height_m, crown_m, assumed):
    sizes = np.linspace(0.85, 1.15, 12).tolist()
    crown_m2 = np.pi / 4 * crown_m**2
    trees = [Tree(0, 0, 0, 0, dbh_m and dbh_m * s, None, height_m and height_m * s, crown_m2 * s) for s in sizes]
    require_credible_units(trees, Cloud(np.zeros((1, 3), np.float32), np.zeros(3), unit_is_assumed=assumed))


@pytest.mark.parametrize(
    ("stand", "assumed", "setting"),
    [
        ((0.19, 16 * FEET, 3), (False, True), "input.z_unit"),
        ((0.08, 9 * FEET, 2), (False, True), "input.z_unit"),
        ((None, 19 * FEET, 5), (False, True), "input.z_unit"),
        ((None, 11 * FEET, 2), (False, True), "input.z_unit"),
        ((0.18 * FEET, 11 * FEET, 3 * FEET), (True, True), "input.unit"),
        ((0.25 * FEET, None, 3 * FEET), (True, True), "input.unit"),
        ((None, 18 * FEET, 5 * FEET), (True, True), "input.unit"),
    ],
)
def test_trees_such_as_feet_would_give_are_refused_until_the_unit_is_named(stand, assumed, setting):
    with pytest.raises(InputError, match=f"feet.*{setting}"):
        judge(*stand, assumed)
    judge(*stand, (False, False))


@pytest.mark.parametrize(
    ("stand", "assumed"),
    [
        ((0.12, 18, 2), (True, True)),
        ((0.45, 35, 7), (True, True)),
        ((0.8, 18, 14), (True, True)),
        ((1.1, 58, 9), (False, True)),
        ((None, 58, 9), (False, True)),
    ],
    ids=["slender poles", "mature", "park trees", "giants", "giants from the air"],
)
def test_real_stands_pass(stand, assumed):
    assert judge(*stand, assumed) is None
