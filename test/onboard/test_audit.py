"""A lidar on a slewing boom, and the audit of its fellings over several shifts."""

import csv

import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply
from tree_perception.harvest.stand_figures import headline
from tree_perception.onboard.merge import merge_maps
from tree_perception.report.folder import write_result
from tree_perception.sim.motion import Gait

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def first_shift(trial, simulate, tmp_path_factory):
    path = tmp_path_factory.mktemp("audit") / "stand.sqlite"
    drive = simulate(length_m=12, gait=Gait(1.5, fellings=1, arm_m=3.5), lidar={"fov_deg": 360, "firings": 700})
    run, scans = trial("thinning.target_per_ha=450", f"map.file={path}"), list(drive.scans())
    run.densities = []
    for entry in scans:
        run.feed([entry])
        run.densities += filter(None, [run.pipeline.guidance().standing])
    result = run.pipeline.result()
    run.pipeline.close()
    return drive, run, result, path, scans[-15:]


def test_the_trail_is_the_chassis_and_slewing_is_no_alarm(first_shift):
    drive, run, result, _, _ = first_shift
    trail = apply(run.world_from_map, np.pad(run.pipeline.back.work.chassis.trail(), ((0, 0), (0, 1))))[:, :2]
    assert np.linalg.norm(trail[:, None] - drive.trail, axis=2).min(axis=1).max() < 0.5
    assert trail[-1] == pytest.approx(drive.trail[-1], abs=0.5)
    assert result.summary["thinning"]["outcome"]["all"]["to_m"] == pytest.approx(12, abs=0.6)
    assert result.summary["moving_things"] == 0
    assert min(density.stems_per_ha for density in run.densities) > 300


def test_later_shifts_keep_a_felled_trees_advice_and_do_not_claim_its_felling(first_shift, trial, tmp_path):
    _, _, first, path, scans = first_shift
    [felled] = [tree for tree in first.trees if tree.state == "felled"]
    kind = "felled_as_advised" if felled.advice == "cut" else "felled_against_advice"
    assert felled.advice and first.summary["thinning"][kind] == 1 and first.summary["shift"]["felled"] == 1

    for target in (0, 200):
        run = trial(f"thinning.target_per_ha={target}", f"map.file={path}")
        run.feed(scans)
        lidar = run.updates[-1].map_from_odom @ run.updates[-1].odom_from_sensor
        run.pipeline.flush()
        assert np.linalg.norm(run.pipeline.machine().position - lidar[:2, 3]) == pytest.approx(3.5, abs=0.4)  # as saved
        later = run.pipeline.result()
        run.pipeline.close()
    assert not later.pieces and later.summary["shift"] == {"number": 3, "felled": 0}
    assert [tree.advice_reason for tree in later.trees if tree.state == "felled"] == [felled.advice_reason]
    assert later.summary["thinning"][kind] == 0 and "(0 in this shift)" in headline(later)
    assert later.events[: len(first.events)] == first.events

    write_result(later, tmp_path)
    rows = list(csv.DictReader((tmp_path / "events.csv").read_text().splitlines()))
    [row] = [row for row in rows if "felled" in row["event"]]
    assert list(row.values())[1:] == ["1", kind, str(felled.id), felled.advice_reason]
    assert float(row["time"]) == pytest.approx(felled.felled_at_s, abs=1e-3)
    assert [row["shift"] for row in rows if row["event"] == "shift_began"] == ["1", "2", "3"]


def test_a_merge_keeps_the_audit_of_a_map_that_is_not_its_first(first_shift, trial, tmp_path):
    _, run, first, path, scans = first_shift
    other = trial(f"map.file={tmp_path / 'other.sqlite'}")
    other.feed(scans)
    other.pipeline.close()
    merged = merge_maps([tmp_path / "other.sqlite", path], run.pipeline.settings).result
    [before], [after] = ([tree for tree in each.trees if tree.state == "felled"] for each in (first, merged))
    [row] = [row for row in merged.events if "felled" in row.event]
    assert (row.tree_id, row.detail, after.advice_reason) == (after.id, before.advice_reason, before.advice_reason)
    assert row.shift > merged.events[0].shift
    assert merged.summary["thinning"]["outcome"]["all"]["felled"] == 1
