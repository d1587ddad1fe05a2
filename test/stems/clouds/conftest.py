import numpy as np
import pytest

from tree_perception.settings import Settings
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.world import FOLIAGE, ROD, STEM, Stand, TrueTree, add_tree
from tree_perception.survey.points import above_ground

BARE = Stand(0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0, slope_deg=12, relief_m=0.2)


def broadleaf(survey, xy, dbh_m, height_m, lean_deg=0.0, towards_deg=0.0):
    turn = np.radians(towards_deg)
    lean = np.tan(np.radians(lean_deg)) * np.array([np.cos(turn), np.sin(turn)])
    tree = TrueTree(survey.world.foot(xy), dbh_m, height_m, lean, survey.rng.normal(0, 0.03, 2))
    add_tree(survey.world, tree, "broadleaf", survey.rng)
    return tree


def fork(survey, tree, height_m, sideways):
    """A second leader, nearly as thick as the first, that leaves at 20 degrees and then turns upwards."""
    root, radius = tree.centre(height_m), 0.4 * tree.diameter(height_m)
    elbow = root + np.append(np.multiply(sideways, 0.9), 2.5)
    tip = elbow + np.append(np.multiply(sideways, 0.5), 6.0)
    survey.world.add(STEM, root, elbow, radius, 0.85 * radius)
    survey.world.add(STEM, elbow, tip, 0.85 * radius, 0.01)
    survey.world.add(FOLIAGE, tip, tip, 1.2, 1.0)


def log(survey, start, end, radius_m, raised_m=0.0):
    """Dead wood on the ground, or with one end caught in the air."""
    lift = np.array([0, 0, radius_m])
    survey.world.add(ROD, survey.world.foot(start) + lift, survey.world.foot(end) + lift + (0, 0, raised_m), radius_m)


def wild_stand(seed):
    """Leaning and forked broadleaves, clumps, a bush around a stem, and dead wood, on a slope."""
    survey = SimulatedSurvey(BARE, 8, seed, margin_m=4)
    broadleaf(survey, (-5, -5), 0.35, 16, 22, 200)
    broadleaf(survey, (0, -5.5), 0.2, 13, 14, 300)
    fork(survey, broadleaf(survey, (5, -5), 0.45, 18, 3), 2.5, (0, 1))
    fork(survey, broadleaf(survey, (-5.5, 0), 0.3, 15, 5, 90), 4.5, (-1, 0))
    for k, dbh_m in enumerate((0.12, 0.16, 0.2, 0.14)):  # a coppice stool
        outwards = np.array([np.cos(k * np.pi / 2), np.sin(k * np.pi / 2)])
        broadleaf(survey, (0, 0.5) + 0.15 * outwards, dbh_m, 12, 7, 90 * k)
    broadleaf(survey, (5.0, 2), 0.25, 15, 2, 180)  # twins, 8 cm apart at the ground
    broadleaf(survey, (5.38, 2), 0.22, 14, 2, 0)
    hidden = broadleaf(survey, (-4, 5), 0.28, 15, 4, 45)
    bush = hidden.centre(1.1) + survey.rng.normal(0, 0.3, (6, 3))
    survey.world.add(FOLIAGE, bush, bush, 0.6, 2.0)
    broadleaf(survey, (2, 6), 0.8, 22)
    log(survey, (-3, -3), (4, -2.5), 0.2)
    log(survey, (-7, 2.5), (-1, 3.5), 0.15, raised_m=1.8)
    log(survey, (7, -2), (7.5, 3), 0.1, raised_m=4.5)
    stump = survey.world.foot((3, -0.5))
    survey.world.add(STEM, np.add(stump, (0, 0, -0.3)), np.add(stump, (0, 0, 0.7)), 0.25, 0.22)
    return survey


@pytest.fixture(scope="session")
def wild():
    """The wild stand's plot from three tripods, and its true trees in the plot's frame."""
    survey = wild_stand(1)
    cloud = survey.tripod([(-2.5, -1.5), (3.5, 4), (3, -7)], step_deg=0.25, reach_m=11)
    return above_ground(cloud, Settings())[0].plot(), [tree.record(k) for k, tree in enumerate(survey.world.trees)]
