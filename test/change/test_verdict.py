import numpy as np
import pytest

from tree_perception.change.axis import Axis
from tree_perception.change.coverage import Coverage
from tree_perception.change.verdict import Evidence


@pytest.mark.parametrize(
    ("top_m", "returns", "verdict"),
    [(5.0, 15, "standing"), (5.0, 40, "removed_top_hidden"), (12.0, 15, "removed_top_hidden")],
)
def test_a_few_returns_lost_from_a_short_stem_under_a_crown_are_not_a_harvest(top_m, returns, verdict):
    rng = np.random.default_rng(0)
    ground = rng.uniform((-8, -8, 0), (8, 8, 0), (5000, 3))
    beside = rng.uniform((2, -1, 1), (3, 1, top_m), (300, 3))
    crown = rng.uniform((-0.4, -0.4, top_m + 0.1), (0.4, 0.4, top_m + 2), (60, 3))
    stem = np.linspace((0, 0, 1), (0, 0, top_m), returns)
    before, after = np.vstack([stem, crown, beside]), np.vstack([crown, beside, ground])
    lost = np.arange(len(before)) < returns
    evidence = Evidence(before, lost, lost, after, Coverage(np.vstack([before, ground]), after, 3.0), 0.1, 1.0)
    assert evidence.verdict(Axis(np.zeros(2), np.zeros(2), top_m, (1.0, top_m))) == verdict
