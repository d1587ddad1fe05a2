import numpy as np
import pytest

from tree_perception.stems.sweeps import solving
from tree_perception.stems.sweeps.likelihood import OVAL_C, RADIUS, SECTIONS, TERMS


@pytest.mark.parametrize("values", [10, 19])
def test_the_kernel_agrees_with_a_general_solver(values):
    random, size = np.random.default_rng(values), TERMS + values
    rows = random.normal(size=(200, size)) * (np.arange(size) % SECTIONS < 12)  # the upper sections have no returns
    normal, slope, to_usual = rows.T @ rows, random.normal(size=size), random.normal(size=TERMS)
    of_axis, of_radii = (root @ root.T + np.eye(SECTIONS) for root in random.normal(size=(2, SECTIONS, SECTIONS)))
    prior = np.diag(of_others := random.uniform(1, 2, TERMS))
    prior[:RADIUS, :RADIUS], prior[RADIUS:OVAL_C, RADIUS:OVAL_C] = np.kron(np.eye(2), of_axis), of_radii

    (steps,), (inverse,), (rest,) = solving._solve(
        normal[None], slope[None], of_axis, of_radii[None], of_others[None], to_usual[None]
    )

    covariance, shared = np.linalg.inv(normal[:TERMS, :TERMS] + prior), normal[:TERMS, TERMS:]
    expected = covariance @ np.column_stack([shared, slope[:TERMS] + prior @ to_usual])
    assert pytest.approx(expected) == steps
    assert inverse == pytest.approx(covariance[RADIUS:, RADIUS:])
    assert rest == pytest.approx(np.column_stack([normal, slope])[TERMS:, TERMS:] - shared.T @ expected)
