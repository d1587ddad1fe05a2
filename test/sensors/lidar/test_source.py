"""Clouds that were moved, deskewed or mixed before they came."""

from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.core.geometry.poses import apply, inverse, rotation_from_vector, transform
from tree_perception.core.records import Scan
from tree_perception.sensors.lidar import source as sources
from tree_perception.sensors.lidar.origins import find_origins
from tree_perception.sensors.lidar.source import ScanSource
from tree_perception.sensors.rig.mounts import Mounts
from tree_perception.settings.input import InputSettings
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import FRAME, LIDARS
from tree_perception.sim.motion import Gait
from tree_perception.sim.rig import Seat, SecondLidar
from tree_perception.sim.variants import CAB, deskewed, in_frame, merged

BASE = Seat((-1.2, 0.3, -3.0))
OTHER_MOUNTS = Seat((-0.3, 0.2, -0.4)).mount("imu"), SecondLidar().seat.mount("rear")


@cache
def driven(lidar="vlp16", count=12):
    """The drive, the sweeps of both its lidars, and those of the main one."""
    kind = replace(LIDARS[lidar], max_range_m=30)
    drive = SimulatedDrive(Drive(length_m=4, gait=Gait(1.5), lidar=kind, margin_m=25, rear=SecondLidar()))
    sweeps = list(drive.sweeps(count + 5, 5))
    return drive, sweeps, sweeps[::2]


def source_with(*published, **settings):
    mounts = Mounts()
    for mount in published:
        mounts.add(mount)
    return ScanSource(InputSettings(**settings), mounts)


def shuffled(sweeps):
    return [replace(sweep, points=np.random.default_rng(0).permutation(sweep.points)) for sweep in sweeps]


@pytest.mark.parametrize("lidar", ["vlp16", "os0", "mid360"])
def test_any_lidars_cloud_shows_its_origins_and_whether_they_moved(lidar):
    (drive, both, (sweep,)), rng = driven(lidar, 1), np.random.default_rng(0)
    for _ in range(5):
        pose = transform(rotation_from_vector(rng.normal(size=3)), rng.uniform(-5, 5, 3))
        (origin,) = find_origins(apply(pose, sweep.xyz()).astype(np.float32), sweep.points["time"])
        assert origin.place == pytest.approx(pose[:3, 3], abs=0.01) and np.linalg.norm(origin.velocity) < 0.1
    scan = next(deskewed([sweep], drive)).scan()
    step = inverse(drive.pose_at(sweep.stamp_ns)) @ drive.pose_at(sweep.stamp_ns - 10**8)
    assert find_origins(scan.points, scan.offsets_s)[0].velocity == pytest.approx(-10 * step[:3, 3], abs=0.15)
    scan = next(merged(both, drive)).scan()
    places = sorted(origin.place.tolist() for origin in find_origins(scan.points, scan.offsets_s))
    assert places == pytest.approx(np.array([SecondLidar().seat.offset_m, (0, 0, 0)]), abs=0.02)


def test_a_drivers_own_clouds_pass_as_they_are_and_are_seldom_looked_at(monkeypatch):
    looks, source, sweeps = [], source_with(*OTHER_MOUNTS), driven()[2]
    monkeypatch.setattr(sources, "find_origins", lambda *cloud: looks.append(1) or find_origins(*cloud))
    for sweep in (sweeps + sweeps[::-1]) * 10:
        assert source.own(scan := sweep.scan(), 1.5) is scan
    assert len(looks) <= 5 and not source.warnings


@pytest.mark.parametrize("order", [list, shuffled])
@pytest.mark.parametrize("seat", [CAB, BASE])
def test_clouds_in_a_vehicles_frame_go_back_to_the_published_mount(seat, order):
    source, sweeps = source_with(seat.mount("base_link"), *OTHER_MOUNTS), order(driven()[2])
    for sent, sweep in zip(in_frame(sweeps, seat, "base_link"), sweeps, strict=True):
        scan = source.own(sent.scan(), 1.5)
        assert scan.points.dtype == np.float32 and abs(scan.points - sweep.xyz()).max() < 1e-4
    assert abs(source.as_sent(scan.points) - sent.xyz()).max() < 1e-4 and source.knows_origin


def test_without_a_mount_the_cloud_says_where_the_lidar_is_or_a_warning_that_it_cannot():
    sweep, source = driven()[2][0], source_with()
    assert abs(source.own(next(in_frame([sweep], BASE, "base_link")).scan()).points - sweep.xyz()).max() < 0.005
    (source := source_with()).own(next(in_frame(shuffled([sweep]), BASE, "base_link")).scan())
    assert not source.knows_origin and "no felling is reported" in source.warnings[0]


def test_a_lidar_that_slews_in_the_clouds_frame_is_followed():
    source = source_with()
    for n, sweep in enumerate(driven()[2]):
        seat = Seat((-2 * np.cos(n / 20), -2 * np.sin(n / 20), -3))
        scan = source.own(next(in_frame([sweep], seat, "base_link")).scan())
    assert abs(scan.points - sweep.xyz()).max() < 0.01


@pytest.mark.parametrize("seat", [Seat(), CAB])
@pytest.mark.parametrize("moment_s", [0, -0.05, -0.1])
def test_deskewed_clouds_are_taken_at_the_moment_to_which_they_were_deskewed(moment_s, seat):
    (drive, _, sweeps), source = driven(), source_with(seat.mount("cab"))
    sweep = next(deskewed(sweeps, drive, moment_s))
    scan = source.own(next(in_frame([sweep], seat, "cab")).scan())
    assert (0 if scan.offsets_s is None else scan.offsets_s) == pytest.approx(moment_s, abs=0.001)
    assert abs(scan.points - sweep.xyz()).max() < 1e-4 and "deskewed already" in source.warnings[-1]


def test_deskewing_is_noticed_as_soon_as_a_standing_machine_sets_off():
    (drive, _, sweeps), source = driven(), source_with()
    assert all(source.own(sweeps[0].scan(), 0.0).offsets_s is not None for _ in range(30))
    assert source.own(next(deskewed(sweeps, drive)).scan(), 0.5).offsets_s is None


def test_a_sweep_of_no_length_has_no_times():
    assert (source := source_with(sweep_s=0)).own(driven()[2][0].scan()).offsets_s is None and not source.warnings


MIXES = {
    "merged": lambda drive, both: merged(both, drive),
    "merged and deskewed": lambda drive, both: deskewed(merged(both, drive), drive),
    "merged and shuffled": lambda drive, both: shuffled(merged(both, drive)),
    "merged in the base's frame": lambda drive, both: in_frame(merged(both, drive), BASE, "base_link"),
    "in turn": lambda drive, both: (replace(sweep, frame_id=FRAME) for sweep in both),
}


@pytest.mark.parametrize("mix", MIXES)
def test_mixed_lidars_are_refused(mix):
    source = source_with(*OTHER_MOUNTS)
    with pytest.raises(InputError, match="more than one lidar"):
        for sweep in MIXES[mix](*driven()[:2]):
            source.own(sweep.scan(), 1.5)


def test_stray_returns_beside_a_cropped_view_are_no_other_lidar():
    source, behind = source_with(), np.float32([[-30, 20, 0], [-30, -20, 0], [-5, 30, 0], [-5, -30, 0]])
    for n, sweep in enumerate(driven()[2]):
        ahead = sweep.xyz()[sweep.xyz()[:, 0] > 0][::4]
        assert len(source.own(Scan(sweep.stamp_ns, np.vstack([behind[: 4 * (n % 2)], ahead]))).points)


def test_a_lidar_that_is_mixed_in_for_a_while_costs_only_those_scans():
    (drive, both, sweeps), source = driven(), source_with()
    clouds = chain(*[sweeps, sweeps[::-1]] * 2, merged(both, drive), sweeps[::-1])
    assert [bool(len(source.own(sweep.scan(), 1.5).points)) for sweep in clouds] == [1] * 48 + [0] * 14 + [1] * 10
