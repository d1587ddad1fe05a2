"""The simulated harvester and its score notice what goes wrong. Here the map frame is the world."""

import numpy as np
import pytest

from tree_perception.sim.contract import Contract
from tree_perception.sim.harvester import Harvester, WorkLog
from tree_perception.sim.lidar import Lidar
from tree_perception.sim.world import World, plant


def among(*places):
    world, rng = World(np.array([-20.0, -20]), np.zeros((200, 160))), np.random.default_rng(0)
    for place in places:
        plant(world, place, 0.2, "pine", 0, rng).sweep_m[:] = 0
    return Harvester(world, np.zeros(2), 0.0, 1, Lidar(beams=2, firings=8))


def finished(harvester):
    harvester.step()
    while harvester.state != "standing":
        harvester.step()
    return harvester.log


def test_it_stops_short_of_the_roads_end_and_drives_down_what_stands_on_it():
    harvester = among((5, 1.3), (5, -1.7), (10, 0))
    harvester.follow(np.outer(np.arange(0, 10.1, 0.5), [1, 0, 0]))
    log = finished(harvester)
    assert log.touched_by_chassis == {0} and log.trail[-1] == pytest.approx([6.5, 0], abs=0.2)


@pytest.mark.parametrize(("off_m", "felled"), [(0.1, [0]), (0.8, [])])
def test_the_head_fells_what_it_grips_and_notes_what_it_touches(off_m, felled):
    harvester = among((0, 8), (0.4, 4), (-0.8, 5))
    harvester.fell(np.array([0, 8 - off_m, 0.6]), 90, 0.5, 90)
    log = finished(harvester)
    assert log.felled == felled and log.touched_by_head == {1} and log.grip_errors_m == [pytest.approx(off_m)]


def test_a_cut_outside_the_boundary_or_of_a_kept_tree_is_counted():
    contract = Contract(1, length_m=10)
    outside, trail = int(contract.world.sites()[:, 0].argmin()), [np.zeros(2), np.array([10.0, 0])]
    outcome = contract.outcome(WorkLog(trail, [outside, *contract.kept], [0.01, 0.06]))
    assert (outcome.cut_outside, outcome.cut_kept, outcome.good_grips) == (1, 1, 0.5)
    assert outcome.left_per_ha < outcome.before_per_ha
