from dataclasses import replace

import laspy
import numpy as np
import pytest

import tree_perception as tp
from tree_perception.core.geometry.poses import apply
from tree_perception.onboard.drive_cloud import DriveCloud
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import Lidar
from tree_perception.sim.motion import Gait
from tree_perception.sim.world import Stand

pytestmark = pytest.mark.slow


def test_the_crane_and_a_walker_are_left_out_and_a_felled_tree_is_there_as_it_stood(trial, tmp_path):
    bare = Stand(700, spruce_share=0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0)
    scene = Drive(bare, 12, Gait(1.0, fellings=1), Lidar(firings=900), margin_m=25, falling=True, walker=True)
    drive, run, cloud = SimulatedDrive(scene), trial(), DriveCloud()

    def off_the_stems(points):
        """How many returns lie between the ground cover and the lowest branches, and on no stem."""
        points = points[abs(points[:, 2] - drive.world.ground(points[:, :2]) - 1.3) < 0.6]
        return int((np.linalg.norm(points[:, None, :2] - drive.world.sites(), axis=2).min(axis=1) > 0.6).sum())

    scanned = []

    def add(stand, keyframe):
        cloud.add(stand, keyframe)
        if keyframe.view and keyframe.view.look.is_new:
            scanned.append(apply(stand.map_from_odom, keyframe.view.sweep.points[:, :3] + keyframe.view.sweep.position))

    run.pipeline.back.on_keyframe = add
    run.feed(drive.scans())
    cloud.write(result := run.pipeline.result(), "", tmp_path / "cloud.laz")
    read = laspy.read(tmp_path / "cloud.laz")
    before = sum(off_the_stems(apply(run.world_from_map, points)) for points in scanned)
    after = off_the_stems(apply(run.world_from_map, read.xyz))
    assert before > 1000 and after < 0.03 * before
    (felled,) = (tree for tree in result.trees if tree.state == "felled")
    assert np.sum((read.tree_id == felled.id) & (read.height_above_ground > 1)) > 300


def test_the_returns_from_before_and_after_a_loss_lie_on_the_same_stems(tmp_path):
    bare = Stand(spruce_share=0, saplings_per_ha=0, bushes_per_ha=0, rocks_per_ha=0)
    scans = [sweep.scan() for sweep in SimulatedDrive(Drive(bare, 8, lidar=Lidar(firings=900), margin_m=25)).sweeps()]
    elsewhere = SimulatedDrive(Drive(bare, 8, lidar=Lidar(firings=900), margin_m=25), seed=2).sweeps(75, 30)
    carried_off = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]], np.float32)
    later = [
        replace(scan, stamp_ns=scan.stamp_ns + 55 * 10**8, points=scan.points @ carried_off) for scan in scans[20:]
    ]
    pipeline, cloud, pieces = tp.DrivePipeline(), DriveCloud(), set()
    pipeline.back.on_keyframe = cloud.add
    counts = []
    for stretch in (scans[:30], [*(sweep.scan() for sweep in elsewhere), *later]):
        for scan in stretch:
            pipeline.process(scan)
        pieces.add(pipeline.back.work.stand.own_number)
        cloud.write(pipeline.result(), "", tmp_path / "cloud.laz")
        read = laspy.read(tmp_path / "cloud.laz")
        slab = abs(read.height_above_ground - 1.3) < 0.5
        assert np.mean(read.tree_id[slab] > 0) > 0.95
        counts.append(slab.sum())
    assert len(pieces) == 2 and counts[1] > 1.4 * counts[0]
