"""Advice and moving things, through the whole pipeline."""

import json
import shutil

import numpy as np
import pytest

from tree_perception.core.geometry.poses import UP, apply
from tree_perception.core.records import OCCUPIED
from tree_perception.sim.motion import Gait
from tree_perception.sim.score import score
from tree_perception.sim.world import ROD, Stand, primitives

pytestmark = pytest.mark.slow
TARGET = "thinning.target_per_ha=450"
SETS_OFF_S, SPEED_M_S = 2.5, 1.2


def walker_at(drive, time_s):
    """On the road ahead, standing at first, and then walking on along it."""
    return drive.world.foot([9 + SPEED_M_S * max(time_s - SETS_OFF_S, 0), 0.5])


@pytest.fixture(scope="module")
def worked(trial, simulate):
    """The drive, its run, and the moving things and the advice at each scan."""
    drive, run, things, advice = simulate(waypoints=((0, 0), (16, 0)), gait=Gait(1.0)), trial(TARGET), [], []

    run.guidances, run.planned = [], []

    def walker(time_s):
        return primitives(ROD, walker_at(drive, time_s) + 0.15 * UP, walker_at(drive, time_s) + 1.6 * UP, 0.19)

    for entry in drive.scans(60, moving=walker):
        run.feed([entry])
        things.append(run.pipeline.moving_things())
        run.guidances.append(run.pipeline.guidance())
        run.planned.append(run.pipeline.back.guidance)
        advice.append({tree.id: tree.advice for tree in run.pipeline.trees() if tree.advice == "cut"})
    return drive, run, things, advice


def test_a_person_who_walks_straight_away_is_reported_within_a_second(worked):
    drive, run, things, _ = worked
    first = next(number for number, seen in enumerate(things) if seen)
    assert 0 < (first + 1) / 10 - SETS_OFF_S <= 1 and len({thing.id for seen in things for thing in seen}) == 1
    [thing], world_from_odom = things[-1], run.world_from_map @ run.updates[-1].map_from_odom
    assert apply(world_from_odom, thing.centre) == pytest.approx(walker_at(drive, 6) + 0.85 * UP, abs=0.35)
    assert world_from_odom[:3, :3] @ thing.velocity == pytest.approx([SPEED_M_S, 0, 0], abs=0.2)
    assert thing.size[2] == pytest.approx(1.7, abs=0.3) and run.pipeline.result().summary["moving_things"] == 1


def test_the_person_leaves_no_trail_and_is_no_tree(worked):
    drive, run, _, _ = worked
    way = np.array([walker_at(drive, time_s) for time_s in np.arange(SETS_OFF_S, 6, 0.1)])
    assert OCCUPIED not in run.cells(np.vstack([way, way - [0.2, 0, 0]]))
    figures = score(drive.truth(), run.pipeline.result())
    assert figures["correctness"] == 1 and figures["felled_false"] == 0


def test_no_tree_is_named_while_the_person_walks(worked):
    _, run, things, _ = worked
    held = [guidance for guidance, seen in zip(run.guidances, things, strict=True) if seen]
    assert len(held) > 20 and {(guidance.next_tree, guidance.map_from_grip) for guidance in held} == {(None, None)}
    assert "something moves" in held[-1].why_no_tree and run.pipeline.situation().guidance.next_tree is None


def test_advice_comes_as_the_machine_drives_and_names_a_next_tree(worked):
    _, run, _, advice = worked
    assert 0 < len(advice[-5]) <= len(advice[-1]) and all(given.items() <= advice[-1].items() for given in advice)
    guidance = [guidance for guidance in run.planned if guidance and guidance.targets][-1]
    trees = {tree.id: tree for tree in run.pipeline.trees()}
    tree = trees[guidance.next_tree]
    assert tree.advice == "cut" and tree.advice_reason
    assert guidance.map_from_grip[:3, 3] == pytest.approx([tree.x, tree.y, tree.z - 0.7], abs=0.1)
    assert guidance.standing.stems_per_ha > guidance.planned.stems_per_ha and guidance.last_road_m is None


def test_no_next_tree_is_named_behind_a_lidar_that_looks_ahead(trial, simulate):
    drive, run, ahead_m = simulate(length_m=20, gait=Gait(1.5), lidar={"fov_deg": 120}), trial(TARGET), []
    for entry in drive.scans():
        [update], grip = run.feed([entry]), run.pipeline.guidance().map_from_grip
        if grip is not None:
            ahead_m.append(np.linalg.solve(update.map_from_odom @ update.odom_from_sensor, grip)[0, 3])
    assert len(ahead_m) > 20 and min(ahead_m) > -3.5


def test_advice_is_kept_with_the_map_for_as_long_as_the_settings_are(worked, trial, tmp_path):
    pipeline, path = worked[1].pipeline, tmp_path / "stand.sqlite"
    given = [tree.advice_reason for tree in pipeline.result().trees]
    pipeline.save_map(path)
    copies = [shutil.copy(path, tmp_path / name) for name in ("same.sqlite", "other.sqlite")]
    same = trial(TARGET, f"map.file={copies[0]}").pipeline
    other = trial("thinning.target_per_ha=300", f"map.file={copies[1]}").pipeline
    assert any(given) and [tree.advice_reason for tree in same.trees()] == given
    assert not any(tree.advice for tree in other.trees())


def test_the_users_marks_limit_and_bias_are_followed(pine, trial):
    plain, run = (
        trial(),
        trial(TARGET, "thinning.keep=-50 0 50 0 0 50", "thinning.max_removal=0.03", "map.dbh_bias_m=0.02"),
    )
    for each in (plain, run):
        each.feed(pine[1][:20])
    result, uncorrected = run.pipeline.result(), plain.pipeline.result()
    assert {tree.advice_reason for tree in result.trees if tree.y > 0} == {None, "marked to keep"}
    assert result.summary["thinning"]["basal_area_removal"] <= 0.03 and "stops short" in result.warnings[-1]
    pairs = [(a.dbh_m, b.dbh_m) for a, b in zip(uncorrected.trees, result.trees, strict=True) if a.dbh_m]
    assert np.diff(pairs).ravel() == pytest.approx(-0.02) and not any(tree.advice for tree in uncorrected.trees)


def test_no_advice_is_given_while_marks_on_the_earth_cannot_be_placed(pine, trial, tmp_path):
    (path := tmp_path / "keep.geojson").write_text(json.dumps({"type": "Point", "coordinates": [25, 62]}))
    run = trial(TARGET, f"thinning.keep_file={path}")
    run.feed(pine[1][:12])
    result = run.pipeline.result()
    assert result.trees and not any(tree.advice for tree in result.trees) and "GNSS" in result.warnings[-1]


def test_a_felling_among_few_stems_is_noticed_and_timed(trial, simulate):
    sparse = Stand(60, spruce_share=0, saplings_per_ha=0, rocks_per_ha=400)
    drive = simulate(sparse, 5, Gait(1.0, fellings=1), 4, lidar={"firings": 600, "max_range_m": 18}, falling=True)
    [cut_s], run = drive.motion.felled_at_s.values(), trial()
    updates = run.feed(drive.scans(start=round(10 * cut_s) - 50))
    [tree] = [tree for tree in run.pipeline.trees() if tree.state == "felled"]
    assert max(update.stems_in_use for update in updates[-25:]) < 6
    assert (
        abs(tree.felled_at_s - drive.epoch_ns / 1e9 - cut_s) < tree.felled_within_s + 2 < 5
    )  # the head hides the place
