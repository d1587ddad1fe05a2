from dataclasses import dataclass

import numpy as np
import pytest

from tree_perception.core.records import Cloud
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.world import ROD, Stand, plant

GROUP = [(-6.0, -6.0), (-3.6, -5.2), (-5.4, -3.4)]  # their crowns grow into each other
SINGLE, FALLEN, BESIDE = (7.0, 6.0), (6.0, -9.0), (-7.0, 7.0)
NEIGHBOUR = (-6.0, 7.3)  # stays, a metre from one that is removed


@dataclass(frozen=True)
class Thinning:
    """Three flights over one plot. The first six trees of the world are removed before the last."""

    survey: SimulatedSurvey
    before: Cloud
    unchanged: Cloud
    after: Cloud
    removed: np.ndarray  # (6, 3) in the survey's own coordinates: the group, SINGLE, BESIDE and FALLEN


@pytest.fixture(scope="session")
def thinning():
    survey = SimulatedSurvey(Stand(0, slope_deg=10), half_m=11, seed=3, margin_m=8)
    world, rng = survey.world, survey.rng
    first = len(world.trees)
    sites = [*GROUP, SINGLE, BESIDE, FALLEN, NEIGHBOUR]
    for xy in rng.uniform(-16, 16, (80, 2)):
        sites += [xy] * bool(np.hypot(*(np.array(sites) - xy).T).min() > 3.5)
    for k, xy in enumerate(sites):
        plant(world, xy, rng.uniform(0.25, 0.4), "spruce" if k % 4 == 3 else "pine", 1, rng)
    before, unchanged = survey.flight(80), survey.flight(80)
    survey.felled = set(range(first, first + 6))
    log = np.array([world.foot(np.add(FALLEN, (-along, 0.1 * along))) for along in range(18)]) + np.array([0, 0, 0.3])
    world.add(ROD, log[:-1], log[1:], 0.16)
    removed = np.array([tree.centre(1.3) for tree in world.trees[first : first + 6]]) + before.origin
    return Thinning(survey, before, unchanged, survey.flight(100), removed)
