import numpy as np
import pytest

from tree_perception.mapping.discs import Discs


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_what_a_search_of_all_would_after_moves_and_removals(seed):
    random, discs, known = np.random.default_rng(seed), Discs(), {}
    for key in random.integers(300, size=900).tolist():
        known[key] = (*random.uniform(-25, 25, 2).tolist(), random.exponential(0.4))
        discs.put(key, known[key])
        if random.random() < 0.2:
            discs.discard(key)
            del known[key]
    keys, rows = np.array(sorted(known)), np.array([known[key] for key in sorted(known)])
    for x, y, reach_m in [*random.uniform((-30, -30, 0), (30, 30, 9), (40, 3)), (0, 0, np.inf)]:
        apart = np.hypot(rows[:, 0] - x, rows[:, 1] - y)
        assert discs.within(x, y, reach_m) == keys[apart <= reach_m].tolist()
        assert discs.touching((x, y, 0.5), 1.0) == keys[apart - rows[:, 2] - 0.5 < 1].tolist()
