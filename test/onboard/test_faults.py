import re
from dataclasses import replace

import numpy as np
import pytest

from tree_perception.core.records import Scan
from tree_perception.report.stretches import stretches
from tree_perception.sim.score import score
from tree_perception.sim.world import Stand


def restamped(scans, by_s):
    return [(replace(scan, stamp_ns=scan.stamp_ns + round(by_s * 1e9)), pose) for scan, pose in scans]


def steps_m(updates):
    """How far odom moves from each scan to the next."""
    return np.linalg.norm(np.diff([update.odom_from_sensor[:3, 3] for update in updates], axis=0), axis=1)


def only(scan, points):
    return Scan(scan.stamp_ns, np.asarray(points, np.float32).reshape(-1, 3))


def test_useless_scans_get_no_pose_and_a_reason(trial, pine):
    scans, run, random = pine[1], trial(), np.random.default_rng(0)
    useless = [[], random.normal(0, 0.3, (5000, 3)), random.normal(0, 8, (5000, 3)), np.full((5000, 3), 5.0)]
    useless += [random.normal(0, 1e30, (5000, 3)), np.outer(np.linspace(1, 30, 5000), [1, 0, 0])]
    run.feed(scans[:10])
    assert run.pipeline.obstacles().nearest_m > 0
    refused = run.feed((only(scan, points), pose) for (scan, pose), points in zip(scans[10:], useless, strict=False))
    assert all(update.odom_from_sensor is None and update.state == "lost" and update.reason for update in refused)
    assert "window" in refused[1].reason
    assert run.pipeline.obstacles().nearest_m is None
    assert [update.state for update in run.feed(scans[16:22])] == ["tracking"] * 6
    assert run.errors_m().max() < 0.03
    assert {tree.state for tree in run.pipeline.result().trees} == {"standing"}


def test_a_drive_of_useless_scans_has_an_empty_result(trial, pine):
    run = trial()
    run.feed((only(scan, []), pose) for scan, pose in pine[1][:3])
    result = run.pipeline.result()
    assert (result.trees, len(result.trajectory), result.grids, result.area_m2) == ([], 0, None, None)
    assert result.warnings[0].startswith("3 of 3 scans")


def test_repeated_and_late_scans_are_skipped(trial, pine):
    scans, run = pine[1], trial()
    updates = run.feed([*scans[:8], scans[7], scans[3], *scans[8:12]])
    assert [update.odom_from_sensor is None for update in updates] == [False] * 8 + [True] * 2 + [False] * 4
    assert {update.state for update in updates} == {"tracking"}
    assert len(run.pipeline.path()) == 12


def test_the_stem_pattern_bridges_a_gap(trial, pine):
    run = trial()
    run.feed(pine[1][:15])
    assert {update.state for update in run.feed(pine[1][60:70])} == {"tracking"}
    assert run.errors_m().max() < 0.04


def test_a_bag_that_loops_adds_no_tree_and_fells_none(trial, pine):
    run = trial()
    run.feed(pine[1][:50])
    before = {tree.id for tree in run.pipeline.result().trees}
    updates = run.feed(pine[1][:20])
    result = run.pipeline.result()
    assert steps_m([run.updates[49], *updates]).max() < 0.25
    assert len(run.errors_m(20)) >= 19 and run.errors_m(20).max() < 0.04
    assert before <= {tree.id for tree in result.trees}
    figures = score(pine[2], replace(result, trajectory=result.trajectory[:50]))
    assert figures["correctness"] > 0.98 and figures["felled_false"] == 0


@pytest.mark.parametrize("jitter", ["as planted", "identical"])
def test_a_match_one_row_off_is_refused(trial, simulate, jitter):
    """The gap is as long as the trees are apart, so that standing still explains the next scan almost as well."""
    stand = Stand(dbh_m=(0.22, 0.02), spruce_share=0, saplings_per_ha=0, bushes_per_ha=0, row_spacing_m=3)
    if jitter == "identical":
        stand = replace(stand, dbh_m=(0.22, 0), lean_deg=0, rocks_per_ha=0, slope_deg=0, relief_m=0)
    drive, run = simulate(stand, waypoints=((0, 0), (9, 0))), trial()
    scans = list(drive.scans())
    run.feed(scans[:15])
    assert len(run.errors_m()) == 13
    run.feed(restamped(scans[35:50], -1.9))  # the clock does not even tell of the gap
    assert run.errors_m().max() < 0.05


def test_after_a_loss_in_a_strange_place_it_says_so_and_maps_that_apart(trial, pine, simulate):
    run, elsewhere = trial(), restamped(simulate(seed=5).scans(30), 10)
    run.feed(pine[1][:20])
    known = run.pipeline.result().trees
    updates = run.feed(elsewhere)
    assert not any(update.in_map and update.odom_from_sensor is not None for update in updates)
    assert (updates[-1].state, updates[-1].piece) == ("degraded", 2) and "mapped apart" in updates[-1].reason
    result = run.pipeline.result()
    assert result.trees == run.pipeline.trees() != [] and result.pieces[1].trees == known


def test_odom_goes_on_through_a_reset_and_the_new_map_is_whole(trial, pine):
    run, unbroken = trial(), trial()
    run.feed(pine[1][:25])
    run.pipeline.reset()
    assert (run.pipeline.trees(), len(run.pipeline.path())) == ([], 0)
    updates, expected = run.feed(pine[1][25:50]), unbroken.feed(pine[1][:50])[25:]
    for update, other in zip(updates, expected, strict=True):
        assert update.state == "tracking"
        assert update.odom_from_sensor == pytest.approx(other.odom_from_sensor, abs=0.02)
    result = run.pipeline.result()
    assert len(result.trajectory) == result.summary["scans"] == 25
    assert len(result.trees) > 0.8 * len(unbroken.pipeline.result().trees)


def test_warming_up_compiles_all_that_a_drive_needs(trial, pine):
    from numba.core import event

    run = trial()
    run.pipeline.warm_up()
    assert run.pipeline.result().summary["scans"] == 0
    with event.install_recorder("numba:compiler_lock") as compiled:
        for scans in (pine[1][:8], pine[1][40:44]):
            run.feed(scans)
            run.pipeline.obstacles(), run.pipeline.result(), run.pipeline.ground_mesh()
    assert not compiled.buffer


def test_warnings_say_when_and_where_and_the_path_shows_its_gaps(trial, pine):
    scans, run = pine[1], trial()
    blind = [(only(scan, []), pose) for scan, pose in scans[10:13]]
    run.feed([*scans[:10], *blind, *scans[13:20], *scans[30:40]])
    result = run.pipeline.result()
    along_m = [np.linalg.norm(scans[k][1][:3, 3] - scans[0][1][:3, 3]) for k in (9, 19)]
    began = [re.search(r"It began at (.+) s, (.+) m along the path\.$", text).groups() for text in result.warnings]
    assert np.array(began, float) == pytest.approx(np.c_[[1.0, 1.9], along_m], abs=0.75)
    assert began[0][0] == "1.0" and result.warnings[1].startswith("No scans came for 1.1 s")
    assert [stretch.kind for stretch in stretches(result)][-3:] == ["path", "gap", "path"]


def test_a_half_covered_window_is_noticed_until_it_is_cleaned(trial, simulate):
    scans, run, problems = list(simulate(length_m=12).scans()), trial(), []
    for number, (scan, pose) in enumerate(scans[:75]):
        kept = scan.points[:, 1] > 0 if 20 <= number < 65 else slice(None)
        run.feed([(replace(scan, points=scan.points[kept], offsets_s=scan.offsets_s[kept]), pose)])
        problems.append(any(status.problem for status in run.pipeline.front.log.sensors))
    assert not any(problems[:45]) and all(problems[56:65]) and not problems[-1]
    assert "window is partly covered" in " ".join(run.pipeline.result().warnings)
