from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from tree_perception.harvest.thinning.competition import Competition
from tree_perception.harvest.thinning.planner import Planner
from tree_perception.harvest.thinning.records import Reason, Stems
from tree_perception.harvest.thinning.roads import Course
from tree_perception.settings.harvest import ThinningSettings

REACH_M = 10.0
PATH = np.column_stack([np.arange(0, 40.1, 0.5), np.zeros(81)])
HECTARES = (2 * REACH_M * 40 + np.pi * REACH_M**2) / 1e4


def everywhere(xy):
    return np.ones(len(xy), bool)


def stand(seed=0, per_ha=1200, road=True):
    """Trees at random, with none on the road that is driven."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform([-15, -15], [60, 15], (int(per_ha * 0.225), 2))
    xy = xy[np.abs(xy[:, 1]) > 2.3 * road]
    no = np.zeros(len(xy), bool)
    return Stems(np.arange(len(xy)), xy, rng.normal(0.18, 0.05, len(xy)).clip(0.08), no, ~no, no)


def drive(stems, path=PATH, seen=everywhere, planner=None, **settings):
    """The planner after the drive, and its advice at every second metre."""
    planner, history = planner or Planner(ThinningSettings(**settings), REACH_M), []
    for end in [*range(1, len(path), 4), len(path)]:
        planner.plan(stems, path[:end], seen)
        history.append(dict(planner.reasons))
    return planner, history


def within_reach(xy):
    return cKDTree(PATH).query(xy)[0] <= REACH_M


@pytest.mark.parametrize("seed", range(3))
def test_it_thins_to_the_target_from_below_and_evenly_and_never_changes_its_mind(seed):
    stems = stand(seed)
    planner, history = drive(stems, target_per_ha=600)
    zone, cut = within_reach(stems.xy), planner.to_cut(stems)
    left = zone & ~cut
    assert set(planner.reasons) == set(stems.ids[cKDTree(PATH).query(stems.xy)[0] - stems.dbh_m / 2 <= REACH_M])
    assert left.sum() / HECTARES == pytest.approx(600, abs=40)
    assert stems.dbh_m[cut].mean() < 0.85 * stems.dbh_m[left].mean()
    # At random, 54% would have a neighbour within half the mean spacing.
    assert np.mean(cKDTree(stems.xy[left]).query(stems.xy[left], k=2)[0][:, 1] < 0.5 * (1e4 / 600) ** 0.5) < 0.4
    assert all(earlier.items() <= history[-1].items() for earlier in history)


@pytest.mark.parametrize("fells", [False, True])
def test_a_sparse_stretch_and_the_trees_that_were_passed_by_are_made_up_for(fells):
    """A machine that fells takes four in five of the trees to cut. Without one, all of them count as cut."""
    path, rng = np.column_stack([np.arange(0, 100.1, 0.5), np.zeros(201)]), np.random.default_rng(0)
    xy = rng.uniform([-15, -15], [115, 15], (520, 2))
    xy = xy[(np.abs(xy[:, 0] - 30) > 10) | (rng.random(len(xy)) < 0.5)]
    no, planner = np.zeros(len(xy), bool), Planner(ThinningSettings(target_per_ha=750, max_removal=1), REACH_M)
    stems = Stems(np.arange(len(xy)), xy, rng.normal(0.18, 0.03, len(xy)), no, ~no, no)
    for end in range(1, len(path) + 1, 4):
        planner.plan(stems, path[:end], everywhere)
        stems = replace(stems, felled=stems.felled | planner.to_cut(stems) & (stems.ids % 5 > 0) & fells)
    left = (cKDTree(path).query(xy)[0] <= REACH_M) & ~(stems.felled if fells else planner.to_cut(stems))
    assert left.sum() * 1e4 / (2000 + np.pi * REACH_M**2) == pytest.approx(750, rel=0.04)


def test_the_tree_that_frees_two_others_goes_before_one_of_a_clump():
    xy = np.array([(-1.2, 0), (0, 0), (1.2, 0), (20, 0), (20.7, 0), (20, 0.7), (20.7, 0.7)])
    everyone = np.ones(7, bool)
    assert Competition(xy, np.full(7, 0.2), everyone, np.ones(7), 3.0, 2.0).worst(everyone) == 1


def test_a_basal_area_serves_as_the_target():
    stems = stand()
    left = within_reach(stems.xy) & ~drive(stems, target_basal_area_m2_per_ha=21)[0].to_cut(stems)
    assert stems.basal_area_m2[left].sum() / HECTARES == pytest.approx(21, abs=1.2)


@pytest.mark.parametrize("limit", [0.2, 0.4])
def test_the_removal_limit_comes_before_the_target(limit):
    stems = stand()
    planner, _ = drive(stems, target_per_ha=200, max_removal=limit)
    share = stems.basal_area_m2[planner.to_cut(stems)].sum() / stems.basal_area_m2[within_reach(stems.xy)].sum()
    assert limit - 0.03 < share <= limit and Reason.LIMIT in planner.reasons.values()


def test_a_stand_below_the_target_is_left():
    stems = stand(per_ha=300)
    assert not drive(stems, target_per_ha=900)[0].to_cut(stems).any()


def test_the_edge_of_a_clearing_is_not_left_dense():
    stems = stand(per_ha=2000)
    one_side = Stems(*(values[stems.xy[:, 1] > 0] for values in vars(stems).values()))
    planner, _ = drive(one_side, target_per_ha=700, max_removal=1)
    assert (within_reach(one_side.xy) & ~planner.to_cut(one_side)).sum() / (HECTARES / 2) < 1000


def test_kept_unsure_and_unseen_trees_are_never_named():
    stems = stand(road=False)
    stems = replace(stems, kept=stems.ids % 3 == 0, sure=stems.ids % 3 != 1)
    planner, _ = drive(stems, seen=lambda xy: xy[:, 1] < 4, target_per_ha=300)
    cut = planner.to_cut(stems)
    assert cut.any() and (stems.ids[cut] % 3 == 2).all()
    unseen = [planner.reasons[k] for k in np.flatnonzero(within_reach(stems.xy) & (stems.xy[:, 1] > 4) & ~stems.kept)]
    assert set(unseen) == {Reason.UNSURE}
    assert {planner.reasons[k] for k in planner.reasons if k % 3 == 0} == {Reason.KEPT}


def test_a_road_is_cleared_ahead_where_there_is_none():
    stems = stand(road=False, per_ha=2500)
    planner = Planner(ThinningSettings(target_per_ha=5000), REACH_M)
    planner.plan(stems, PATH[:21], everywhere)
    road = stems.xy[planner.to_cut(stems)]
    assert {planner.reasons[k] for k in stems.ids[planner.to_cut(stems)]} == {Reason.ROAD}
    assert len(road) >= 4 and (road[:, 0] > 8).all() and (np.abs(road[:, 1]) < 2.7 + 0.4 * (road[:, 0] - 10)).all()


def test_the_road_swerves_from_a_priors_trees_on_unseen_ground_and_names_none_of_them():
    stems, planner = stand(per_ha=0), Planner(ThinningSettings(target_per_ha=500), REACH_M)
    unseen = np.array([[10, 0.5], [12, 1], [13, 0]])
    planner.plan(stems, PATH[:1], everywhere, course=Course(1 + 0j, unseen=unseen))
    assert cKDTree(planner.road_ahead).query(unseen)[0].min() > 2 and not planner.reasons


def test_when_the_operator_fells_the_other_of_a_pair_the_advised_one_is_spared():
    grid = np.mgrid[-8:9:4, -8:9:4].reshape(2, -1).T.astype(float)
    xy, no = np.vstack([grid, [4.8, 4]]), np.zeros(26, bool)
    stems = Stems(np.arange(26), xy, np.append(np.full(25, 0.2), 0.15), no, ~no, no)
    planner, _ = drive(stems, PATH[:1], target_per_ha=21 / (np.pi * REACH_M**2) * 1e4)
    assert stems.ids[planner.to_cut(stems)].tolist() == [25] and planner.reasons[25] is Reason.SUPPRESSED
    now, planned = planner.densities(stems, PATH[:1], everywhere)
    assert planned.stems_per_ha == pytest.approx(1e4 / 4**2, rel=0.02)  # that of the grid
    assert now.stems_per_ha - planned.stems_per_ha == pytest.approx(1e4 / 230, rel=0.05)  # the rim counts in part

    stems = replace(stems, felled=(xy == [4, 4]).all(axis=1))
    assert not drive(stems, PATH[:1], planner=planner)[0].to_cut(stems).any()


def road_trees(planner):
    return [k for k, reason in planner.reasons.items() if reason is Reason.ROAD]


def test_road_advice_is_withdrawn_when_the_road_moves_but_not_while_it_is_unknown():
    stems, planner = stand(road=False, per_ha=2500), Planner(ThinningSettings(target_per_ha=5000), REACH_M)
    planner.plan(stems, PATH[:21], everywhere, course=Course(1j))
    aside = [k for k in road_trees(planner) if stems.xy[k, 1] > 6]
    planner.plan(stems, PATH[:21], everywhere, course=Course(None))
    assert aside and set(aside) <= set(road_trees(planner))
    planner.plan(stems, PATH[:21], everywhere, course=Course(1))
    assert {planner.reasons[k] for k in aside} == {Reason.CROP}


@pytest.mark.parametrize("heading", [1, None])
def test_a_planned_road_wins_over_a_guessed_one(heading):
    stems, planner = stand(road=False, per_ha=2500), Planner(ThinningSettings(target_per_ha=5000), REACH_M)
    bend = np.array([[12.0, 60], [12, 0], [0, 0]])  # drawn against the way that it is driven
    planner.plan(stems, PATH[:21], everywhere, course=Course(heading, (bend,)))
    assert planner.road_ahead[[0, -1]].ravel() == pytest.approx([10.5, 0, 12, 11.5], abs=0.3)
    x, y = stems.xy[road_trees(planner)].T
    assert y.max() > 6 and x.max() < 14.2


def test_the_density_is_steady_along_an_even_stand():
    stems, planner = stand(per_ha=1400), Planner(ThinningSettings(target_per_ha=600), REACH_M)
    shown = [planner.densities(stems, PATH[:end], everywhere)[0].stems_per_ha for end in range(20, len(PATH))]
    assert np.abs(np.diff(shown)).max() < 40
    assert planner.densities(stems, PATH[:1], lambda xy: np.linalg.norm(xy, axis=1) < 3) is None


def test_a_planned_road_bends_round_a_tree_that_the_head_cannot_take():
    no = np.zeros(1, bool)
    stems = Stems(np.array([7]), np.array([[19.0, 0.5]]), np.array([0.7]), no, ~no, no)
    for avoided, reason in (((), Reason.ROAD), ((7,), Reason.CROP)):
        planner = Planner(ThinningSettings(target_per_ha=1000), REACH_M)
        planner.plan(stems, PATH[:21], everywhere, course=Course(1 + 0j, (PATH,), avoided=avoided))
        assert planner.reasons == {7: reason}
    assert np.linalg.norm(planner.road_ahead - stems.xy, axis=1).min() > 2.3
