"""Flights and streets, each made of plain shapes whose truth is known."""

import numpy as np
import pytest

from tree_perception.core.records import tree_values
from tree_perception.sim.score import match
from tree_perception.sim.survey import SimulatedSurvey
from tree_perception.sim.world import Stand

from .test_kinds import Scene, detect, found


def flown(crowns, side_m, per_m2, seed, tufts_m=0.0):
    """Returns from above. `crowns` are rows of x, y, height, radius and the power of their outline: 1 is a cone."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, side_m, (int(per_m2 * side_m**2), 2))
    x, y, heights, radii, powers = np.transpose(crowns)
    out = np.hypot(xy[:, :1] - x, xy[:, 1:] - y) / radii
    surfaces = np.where(out < 1, heights * (1 - 0.55 * out**powers), -np.inf)
    surfaces += tufts_m * np.sin(1.9 * xy[:, :1] + seed) * np.sin(2.3 * xy[:, 1:])
    surfaces[rng.random(surfaces.shape) < 0.2] = -np.inf  # the pulse passes through
    z = surfaces.max(axis=1) - rng.exponential(0.4, len(xy))
    return np.column_stack([xy, np.where(np.isfinite(z), z, rng.normal(0, 0.02, len(z)))])


def paired(crowns, result, within_m):
    """The index of each of `crowns` that was found, with its tree."""
    partners = match(np.array(crowns)[:, :2], tree_values(result.trees, "x", "y"), within_m)
    return {k: result.trees[row] for k, row in partners.items()}


def on_a_grid(step_m, side_m, rng):
    places = np.mgrid[step_m / 2 : side_m : step_m, step_m / 2 : side_m : step_m].reshape(2, -1).T
    return places + rng.uniform(-0.1, 0.1, places.shape) * step_m


@pytest.mark.parametrize("seed", [1, 2])
def test_a_sparse_flight_over_thick_undergrowth_is_airborne(seed):
    rng = np.random.default_rng(seed)
    crowns = [(x, y, rng.uniform(16, 24), 2.2, 1) for x, y in on_a_grid(5, 30, rng)]
    bushes = rng.uniform((0, 0, 1.2), (30, 30, 2.6), (40, 3)).repeat(50, axis=0) + rng.normal(0, 0.25, (2000, 3))
    result = detect(np.vstack([flown(crowns, 30, 12, seed), bushes]))
    assert (result.summary["scan"]["kind"], result.summary["methods_run"]) == ("airborne", ["tops"])
    assert len(paired(crowns, result, 0.7)) == len(crowns) == len(result.trees)


@pytest.mark.parametrize(("stems_per_ha", "dbh_m", "per_m2"), [(900, 0.22, 20), (2200, 0.11, 40)])
def test_a_flight_over_spruce_whose_crowns_reach_the_ground_is_airborne(stems_per_ha, dbh_m, per_m2):
    survey = SimulatedSurvey(Stand(stems_per_ha, (dbh_m, dbh_m / 4), spruce_share=1), half_m=20)
    result = detect(survey.flight(per_m2).points)
    assert result.summary["scan"]["kind"] == "airborne" and len(result.trees) > 50


@pytest.mark.parametrize(("seed", "per_m2"), [(1, 8), (2, 40)])
def test_a_broad_crown_with_many_tufts_is_one_tree(seed, per_m2):
    rng = np.random.default_rng(seed)
    crowns = [(x, y, h, 0.48 * h, 4) for (x, y), h in zip(on_a_grid(16, 48, rng), rng.uniform(8, 12, 9), strict=True)]
    result = detect(flown(crowns, 48, per_m2, seed, tufts_m=0.8))
    trees = paired(crowns, result, 1.5)
    assert len(trees) == len(crowns) == len(result.trees)
    assert [trees[k].crown_area_m2 for k in range(9)] == pytest.approx([np.pi * c[3] ** 2 for c in crowns], rel=0.35)


def test_a_lone_broad_crown_on_bare_ground_is_one_tree():
    assert len(detect(flown([(10, 10, 11, 5.5, 4)], 20, 30, 1, tufts_m=0.8)).trees) == 1


def test_a_small_tree_across_open_ground_is_no_tuft_of_a_broad_one():
    crowns = [(12, 12, 16, 5.5, 4), (20.8, 12, 6, 1.5, 4), (12, 30, 12, 5.5, 4), (30, 30, 11, 5, 4)]
    result = detect(flown(crowns, 40, 30, 1))
    assert len(paired(crowns, result, 1.0)) == len(result.trees) == 4


@pytest.mark.parametrize("seed", [1, 2])
def test_a_closed_canopy_of_round_crowns_is_not_taken_for_a_few_broad_ones(seed):
    rng = np.random.default_rng(seed)
    places = [xy for xy in on_a_grid(4, 32, rng) if rng.random() > 0.1]
    crowns = [(x, y, rng.uniform(13, 15), 3.2, 2) for x, y in places]
    result = detect(flown(crowns, 32, 15, seed))
    assert len(paired(crowns, result, 1.0)) >= 0.95 * max(len(crowns), len(result.trees))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_tree_at_the_flank_of_a_taller_one_is_found_though_it_is_no_local_maximum(seed):
    rng = np.random.default_rng(seed)
    tall = [(x, y, 26, 3, 1) for x, y in on_a_grid(12, 36, rng)]
    low = [(x + 3.4 * np.cos(turn), y + 3.4 * np.sin(turn), 10, 2.2, 2) for turn, (x, y, *_) in enumerate(tall)]
    result = detect(flown(tall + low, 36, 20, seed))
    trees = paired(low, result, 1.8)
    assert len(paired(tall, result, 0.7)) == 9 and len(trees) >= 7 and len(result.trees) <= 19
    assert np.median([tree.height_m for tree in trees.values()]) == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("beam_m", [0.0, 0.05])
@pytest.mark.slow
def test_a_wide_beam_from_a_drone_does_not_thicken_the_stems(beam_m):
    scene, dbhs_m = Scene(0.075, scatter_m=0.01 + beam_m / 3, slope=0).ground((12, 8)), np.linspace(0.32, 0.55, 6)
    for k, dbh_m in enumerate(dbhs_m):

        def grazed(turns, dbh_m=dbh_m):
            return 1 + abs(scene.rng.normal(0, beam_m, len(turns))) / (dbh_m / 2)

        scene.tree((2 + 4 * (k % 3), 2 + 4 * (k // 3)), dbh_m, 24, outline=grazed)
    dbh, sigma = found(scene, detect(scene.points, "survey.scan=airborne"), "dbh_m", "dbh_sigma_m")
    assert abs(np.mean(dbh - dbhs_m)) < 0.005 + beam_m / 3 and (abs(dbh - dbhs_m) < 2 * sigma).all()


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_street_trees_show_as_a_few_returns_and_the_shell_of_a_crown(seed):
    scene = Scene(0.16, scatter_m=0.015, slope=0).ground((70, 6), (0, -6), 30)
    scene.rng = rng = np.random.default_rng(seed)
    for x in np.arange(5, 66, 12.0):
        scene.tree((x, 0), rng.uniform(0.35, 0.5), 10, seen_m=2.4, arc=0.45)
        ways = rng.normal(0, 1, (2500, 3))
        shell = ways / np.linalg.norm(ways, axis=1, keepdims=True) * rng.uniform(3.2, 3.9, (2500, 1))
        scene.parts.append(shell[(shell[:, 1] < 0) | (shell[:, 2] < -2)] + (x, 0, 6.1))
    scene.wood((8, -3, 0), (8, -3, 3), (0.25, 0.25), arc=0.5)  # a post at the edge of a crown
    scene.wood((18.5, -1, 0), (18.5, -1, 1.6), (0.5, 0.5), arc=0.5)  # a cabinet under one
    van = np.mgrid[27:32:0.15, -2.5:-2.4, 0.3:2.6:0.1].reshape(3, -1).T
    wall = np.mgrid[0:70:0.2, 5.5:5.6, 0:12:0.2].reshape(3, -1).T
    scene.parts += [part + rng.normal(0, 0.015, part.shape) for part in (van, wall)]
    result = detect(scene.points, preset="street")
    assert len(found(scene, result, "id", within_m=0.3)[0]) == 6
