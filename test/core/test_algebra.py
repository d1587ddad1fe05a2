import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tree_perception.core.algebra import add_products, angle_of, eliminate, exponential
from tree_perception.core.compiled import kernel
from tree_perception.core.geometry.turns import turned_by


@kernel
def least_squares(block, first, size, count, unknowns):
    sums = np.zeros((size, size))
    add_products(block, first, size, count, sums)
    for k in range(unknowns):
        eliminate(sums, k)
    return sums


@kernel
def small_functions(x, rotation, turn):
    return exponential(x), turned_by(rotation, turn[0], turn[1], turn[2])


@pytest.mark.parametrize("count", [9, 64, 203])
def test_normal_equations_give_the_solution_its_covariance_and_what_is_left(count):
    block = np.random.default_rng(count).normal(size=(8, 256)).astype(np.float32)
    design, values = block[2:6, :count].T.astype(float), block[6, :count]
    solution, (left,), *_ = np.linalg.lstsq(design, values, rcond=None)
    sums = least_squares(block, 2, 5, count, 4)
    assert sums[:4, 4] == pytest.approx(solution, abs=1e-4)
    assert sums[:4, :4] == pytest.approx(np.linalg.inv(design.T @ design), abs=1e-4)
    assert sums[4, 4] == pytest.approx(left, rel=1e-4)


def test_the_exponential_and_turns_agree_with_the_libraries():
    random = np.random.default_rng(0)
    for x, scale in zip(np.linspace(-20, 20, 21), [0, *np.geomspace(1e-9, 2, 20)], strict=True):
        before, turn = Rotation.from_rotvec(random.normal(size=3)), scale * random.normal(size=3)
        power, after = small_functions(x, tuple(before.as_matrix().ravel()), turn)
        assert power == pytest.approx(np.exp(x), rel=1e-7)
        assert after == pytest.approx((Rotation.from_rotvec(turn) * before).as_matrix().ravel())
    assert 0 < small_functions(-1e30, after, turn)[0] < 1e-27


def test_the_angle_agrees_with_the_library_all_round_and_at_any_scale():
    angle = kernel(lambda y, x: angle_of(y, x))
    random = np.random.default_rng(0)
    places = random.normal(size=(2000, 2)) * 10.0 ** random.uniform(-4, 4, (2000, 2))
    for y, x in [*places, *((y, x) for y in (-1.0, 0.0, 1.0) for x in (-1.0, 0.0, 1.0))]:
        assert angle(y, x) == pytest.approx(np.arctan2(y, x), abs=1e-7)
