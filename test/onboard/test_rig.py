"""One rough drive with every sensor, in a stand that leans as a whole. Each test uses some, and spoils one."""

import json
import sqlite3
import struct
from contextlib import closing
from dataclasses import replace

import numpy as np
import pyogrio.raw
import pytest
import shapely
from PIL import Image
from pyproj import Transformer

from tree_perception.cli.main import main
from tree_perception.core.geometry.poses import inverse, rotation_from_vector, transform, vector_from_rotation
from tree_perception.core.readings import GRAVITY_M_S2, Fix, ImuSample, Mount, OutsidePose
from tree_perception.core.records import Scan, tree_values
from tree_perception.harvest.stand_figures import path_length_m
from tree_perception.io.projection import projection
from tree_perception.mapping import recognition
from tree_perception.mapping.store import read_map, read_trees
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.report.folder import write_result
from tree_perception.report.picture import draw_picture
from tree_perception.settings.loading import load_settings
from tree_perception.sim.bags import write_bag
from tree_perception.sim.lidar import Sweep
from tree_perception.sim.motion import Gait
from tree_perception.sim.rig import Gnss, Imu, SecondLidar, Wheels, on_earth
from tree_perception.sim.score import score
from tree_perception.sim.world import Stand

pytestmark = pytest.mark.slow
FRAMES = {"imu", "gnss", "rear", "base_link"}


class Site:
    def __init__(self, drive):
        self.drive, self.messages = drive, list(drive.with_readings(drive.sweeps()))
        self.truth = drive.truth()

    def time_s(self, entry):
        return (entry.stamp_ns - self.drive.epoch_ns) / 1e9

    def entries(self, *frames, until_s=np.inf):
        """The main lidar's scans and the messages of these sensors."""
        for entry in self.messages:
            frame = entry.child if isinstance(entry, Mount) else entry.frame_id
            if frame not in FRAMES - set(frames) and (isinstance(entry, Mount) or self.time_s(entry) < until_s):
                yield entry.scan() if isinstance(entry, Sweep) else entry

    def run(self, entries, *overrides):
        pipeline, self.updates = DrivePipeline(load_settings(overrides=[*overrides, "moving.detect=false"])), []
        for entry in entries:
            self.updates.append(pipeline.process(entry)) if isinstance(entry, Scan) else pipeline.add(entry)
        result = pipeline.result()
        pipeline.close()
        return result, score(self.truth, result) if len(result.trajectory) else {}

    def covered(self, entries, start_s, end_s):
        for entry in entries:
            blind = isinstance(entry, Scan) and not entry.lidar and start_s < self.time_s(entry) < end_s
            yield replace(entry, points=entry.points[:0], offsets_s=None) if blind else entry


def changed(entries, kind, change):
    """`entries`, with `change` made to those of a kind. It drops one by returning None."""
    return filter(None, (change(entry) if isinstance(entry, kind) else entry for entry in entries))


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def site(simulate):
    gnss = Gnss(rate_hz=2, error_m=0.1, claimed_m=0.1, jump_share=0.1, outage_s=0.6)
    sensors = {"imu": Imu(), "gnss": gnss, "wheels": Wheels(), "rear": SecondLidar()}
    return Site(simulate(Stand(shared_lean_deg=2.5), 16, Gait(2.0, shake=0.7), lidar={"firings": 700}, **sensors))


@pytest.fixture(scope="module")
def alone(site):
    return site.run(site.entries())


def test_an_imu_steadies_the_pose_and_levels_a_leaning_stand_though_it_reports_in_g(site, alone):
    in_g = changed(site.entries("imu"), ImuSample, lambda s: replace(s, acceleration=s.acceleration / GRAVITY_M_S2))
    result, figures = site.run(in_g)
    assert figures["ate_m"] < 0.85 * alone[1]["ate_m"]
    assert figures["map_tilt_deg"] < 0.6 < 2 < alone[1]["map_tilt_deg"]
    assert result.summary["sensors"]["imu"]["acceleration_unit"] == "g" and not result.warnings
    assert (result.summary["levelled_by"], alone[0].summary["levelled_by"]) == ("gravity", "stems")


@pytest.mark.parametrize("late_s", [-0.12, -1e9])
def test_an_imus_clock_is_found(site, alone, late_s):
    late = changed(site.entries("imu"), ImuSample, lambda s: replace(s, stamp_ns=s.stamp_ns + round(late_s * 1e9)))
    result, figures = site.run(late)
    assert result.summary["sensors"]["imu"]["clock_offset_s"] == pytest.approx(late_s, abs=0.004)
    assert figures["ate_m"] < 1.2 * alone[1]["ate_m"] and figures["map_tilt_deg"] < 1


def test_an_imu_whose_mount_is_wrong_is_used_by_the_one_that_its_turns_show(site, alone):
    result, figures = site.run(changed(site.entries("imu"), Mount, lambda m: replace(m, parent_from_child=np.eye(4))))
    roll, pitch, yaw = result.summary["sensors"]["imu"]["mount"][3:]
    assert (abs(roll), pitch, yaw) == pytest.approx((180, 0, -90), abs=2) and warned(result, "mount is wrong")
    assert figures["ate_m"] < 1.2 * alone[1]["ate_m"]


@pytest.mark.parametrize("told_by", ["their size", "the lidar's turns"])
def test_an_imus_rates_may_be_in_degrees_a_second(site, alone, monkeypatch, told_by):
    if told_by != "their size":
        monkeypatch.setattr("tree_perception.sensors.imu.samples._FASTEST_RAD_S", np.inf)
    raw = changed(site.entries("imu"), ImuSample, lambda s: replace(s, angular_velocity=np.degrees(s.angular_velocity)))
    result, figures = site.run(raw)
    imu = result.summary["sensors"]["imu"]
    assert imu["angular_velocity_unit"] == "deg/s" and result.summary["levelled_by"] == "gravity"
    assert figures["ate_m"] < (0.85 if told_by == "their size" else 1.2) * alone[1]["ate_m"]


@pytest.mark.parametrize("factor", [10.0, 0.0])
def test_an_imu_that_disagrees_is_set_aside_and_does_no_harm(site, alone, factor):
    wrong = changed(site.entries("imu"), ImuSample, lambda s: replace(s, angular_velocity=factor * s.angular_velocity))
    result, figures = site.run(wrong)
    assert warned(result, "set aside") and result.summary["levelled_by"] == "stems"
    assert figures["scans_posed"] == 1 and figures["ate_m"] < alone[1]["ate_m"] + 0.001


def test_an_imu_that_drops_out_is_taken_up_again(site, alone):
    result, figures = site.run(
        changed(site.entries("imu"), ImuSample, lambda s: None if 3 < site.time_s(s) < 4.5 else s)
    )
    assert warned(result, "Is it silent") and site.drive.count - 22 < result.summary["sensors"]["imu"]["scans_used"]
    assert figures["scans_posed"] == 1 and figures["ate_m"] < alone[1]["ate_m"]


def test_a_rear_lidar_adds_trees_and_its_wrong_mount_is_refined(site, alone):
    error = transform(rotation_from_vector(np.radians([0.5, -0.5, 1.2])), [0.04, -0.05, 0.03])
    off = changed(site.entries("rear"), Mount, lambda m: replace(m, parent_from_child=m.parent_from_child @ error))
    result, figures = site.run(off)
    x, y, z, *angles = result.summary["sensors"]["lidar 1"]["mount"]
    assert (x, y, z) == pytest.approx((-2.5, 0, -0.5), abs=0.025)
    assert np.abs(angles) == pytest.approx((0, 8.6, 180), abs=0.3) and warned(result, "was refined")
    assert len(result.trees) > 1.15 * len(alone[0].trees) and len(result.trajectory) == site.drive.count
    assert figures["correctness"] > 0.97 and figures["position_rmse_m"] < 0.05 and not figures["felled_false"]


@pytest.mark.parametrize("error_m", [0.0, 0.6])
def test_a_mount_is_not_judged_by_ground_that_a_narrow_lidar_has_not_seen(simulate, error_m):
    narrow = {"beams": 16, "elevations_deg": (-15, 15), "fov_deg": 150}
    site = Site(simulate(Stand(), 26, Gait(2.0, shake=0.7), seed=3, lidar=narrow, rear=SecondLidar()))
    result, _ = site.run(site.entries("rear"), f"sensors.mounts=rear -2.5 0 {error_m - 0.5} 0 8.6 180")
    figures = result.summary["sensors"]["lidar 1"]
    assert figures["mount_checked"] and figures["mount"][2] == pytest.approx(-0.5, abs=0.08)
    assert warned(result, "was refined") == bool(error_m)


@pytest.mark.parametrize(("silent", "start_s", "end_s"), [(0, 1, 4), (1, 5.5, 9)])
def test_when_one_lidar_falls_silent_the_other_carries_on(site, silent, start_s, end_s):
    def heard(scan):
        return None if scan.lidar == silent and start_s < site.time_s(scan) < end_s else scan

    result, figures = site.run(changed(site.entries("rear", "imu"), Scan, heard))
    assert warned(result, "fallen silent") and np.diff(result.trajectory[:, 0]).max() < 0.5
    assert figures["ate_m"] < 0.04 and figures["correctness"] > 0.97


def test_a_covered_lidar_gets_its_poses_from_the_other(site):
    result, figures = site.run(site.covered(site.entries("rear"), 5.5, 7))
    assert warned(result, "by another lidar") and figures["scans_posed"] == 1 and figures["ate_m"] < 0.04


def test_a_lidar_without_a_mount_is_left_out_until_the_settings_give_one(site):
    entries = list(changed(site.entries("rear", until_s=0.7), Mount, lambda mount: None))
    assert warned(site.run(entries)[0], "'rear' is not used")
    assert not site.run(entries, "sensors.mounts=rear -2.5 0 -0.5 0 8.6 180")[0].warnings


def test_outside_odometry_carries_the_pose_past_a_blinded_lidar(site):
    result, figures = site.run(site.covered(site.entries("base_link"), 3, 5.5))
    assert warned(result, "machine's own odometry") and figures["scans_posed"] == 1 and figures["correctness"] > 0.97
    first, last_blind = site.updates[5], site.updates[53]
    moved, true = inverse(first.odom_from_sensor) @ last_blind.odom_from_sensor, site.drive.pose_at
    miss = inverse(inverse(true(first.stamp_ns)) @ true(last_blind.stamp_ns)) @ moved
    sigma_m = np.sqrt(last_blind.covariance[0, 0])
    assert last_blind.state == "degraded" and 0.05 < np.linalg.norm(miss[:3, 3]) < 2 * sigma_m < 1.5
    assert np.linalg.norm(vector_from_rotation(miss)) < 0.06 and site.updates[-1].state == "tracking"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda pose: replace(pose, pose=pose.pose * np.array([[1, 1, 1, 2]] * 3 + [[1] * 4])), "disagrees"),
        (lambda pose: pose if pose.stamp_ns % 10**10 < 5 * 10**8 else None, "silent"),
    ],
)
def test_outside_odometry_that_is_wrong_or_stops_gives_no_pose(site, change, words):
    result, _ = site.run(site.covered(changed(site.entries("base_link", until_s=3.3), OutsidePose, change), 3, 4))
    assert warned(result, words) and site.updates[-1].odom_from_sensor is None


def test_fixes_put_the_results_and_the_saved_map_on_the_earth(site, tmp_path):
    settings = ["sensors.crs=EPSG:3067", f"map.file={tmp_path / 'map.sqlite'}"]
    result, figures = site.run(site.entries("gnss", "imu"), *settings)
    assert figures["earth_rmse_m"] < 2 * result.summary["earth"]["sigma_m"] < 2
    degrees = tree_values(result.trees, "latitude", "longitude")
    assert tree_values(read_trees(tmp_path / "map.sqlite"), "latitude", "longitude") == pytest.approx(degrees, abs=1e-8)

    write_result(result, out := tmp_path / "out", settings=load_settings(overrides=settings))
    expected = np.array(Transformer.from_crs(4326, 3067).transform(*degrees.T)).T
    with closing(sqlite3.connect(out / "trees.gpkg")) as database:
        assert database.execute("SELECT srs_id FROM gpkg_contents").fetchone() == (3067,)
        points = [struct.unpack("<dd", blob[13:29]) for (blob,) in database.execute("SELECT geom FROM trees")]
    assert np.array(points) == pytest.approx(expected, abs=0.001)
    with Image.open(out / "elevation.tif") as image:
        code, matrix, ground = image.tag_v2[34735][-1], np.reshape(image.tag_v2[34264], (4, 4)), np.array(image)
    pixels = np.linalg.solve(matrix[:2, :2], (expected - matrix[:2, 3]).T).T
    cells = (tree_values(result.trees, "x", "y") - result.grids.origin) / result.grids.cell_m
    assert code == 3067 and pixels == pytest.approx(cells * [1, -1] + [0, len(ground)], abs=0.02)
    assert np.array_equal(ground[::-1], result.grids.elevation_m, equal_nan=True)

    later = [entry for entry in site.entries(until_s=6) if site.time_s(entry) > 5]
    saved = read_map(tmp_path / "map.sqlite").pieces[1].anchor
    resumed, _ = site.run(later, *settings)
    assert site.updates[-1].in_map and resumed.anchor.heading_rad == saved.heading_rad


def test_a_fix_says_where_to_look_in_a_saved_map(site, tmp_path, monkeypatch):
    site.run(site.entries("gnss"), saved := f"map.file={tmp_path / 'map.sqlite'}")
    monkeypatch.setattr(recognition, "anywhere", lambda *_: None)  # as in a stand that is alike all over
    for sensors in ((), ("gnss",)):
        site.run([e for e in site.entries(*sensors, until_s=7) if isinstance(e, Mount) or site.time_s(e) > 5], saved)
        assert site.updates[-1].in_map == bool(sensors)


def test_trees_are_kept_by_their_place_on_the_earth_once_the_map_has_one(site, tmp_path):
    latitude, longitude, _ = on_earth(np.array([12.0, 4.0, 0.0]), site.drive.heading).ravel()
    (file := tmp_path / "keep.geojson").write_text(json.dumps({"type": "Point", "coordinates": [longitude, latitude]}))
    settings = "thinning.target_per_ha=200", f"thinning.keep_file={file}"
    result = site.run(site.entries("gnss"), *settings)[0]
    apart_m = np.linalg.norm(
        tree_values(result.trees, "x", "y") - result.anchor.to_map([latitude, longitude, 0])[0, :2], axis=1
    )
    kept = np.array([tree.advice_reason == "marked to keep" for tree in result.trees])
    assert kept[apart_m < 2.8].all() and kept.any() and not kept[apart_m > 3.2].any()
    unplaced = site.run(site.entries(until_s=3), *settings)[0]
    assert warned(unplaced, "needs a map that GNSS has placed") and not any(tree.advice for tree in unplaced.trees)


def test_no_tree_outside_the_boundary_is_advised_for_cutting(site, tmp_path):
    corners = on_earth(
        np.array([(-30, 0, 0), (50, 0, 0), (50, 30, 0), (-30, 30, 0), (-30, 0, 0.0)]), site.drive.heading
    )
    outline = {"type": "Polygon", "coordinates": [corners[:, [1, 0]].tolist()]}
    (file := tmp_path / "boundary.geojson").write_text(json.dumps(outline))
    result = site.run(site.entries("gnss"), "thinning.target_per_ha=200", f"site.file={file}")[0]
    assert draw_picture(result).tobytes() != draw_picture(replace(result, site_lines={})).tobytes()
    write_result(result, tmp_path / "out")
    roads, worked, unseen = (
        shapely.union_all(shapely.from_wkb(pyogrio.raw.read(tmp_path / "out/site.gpkg", layer=layer)[2]))
        for layer in ("roads", "worked_area", "not_seen")
    )
    inside = shapely.Polygon(projection(result.anchor).of(result.anchor.to_map(corners)))
    assert worked.area + unseen.area == pytest.approx(roads.buffer(10).intersection(inside).area, rel=0.01)
    assert worked.area > unseen.area and roads.length == pytest.approx(path_length_m(result), rel=0.15)
    start, end = result.anchor.to_map(corners[:2])[:, :2] @ [1, 1j]
    inside_m = ((tree_values(result.trees, "x", "y") @ [1, 1j] - start) * abs(end - start) / (end - start)).imag
    reasons = np.array([tree.advice_reason or "" for tree in result.trees])
    assert set(reasons[inside_m < 0.5]) == {"", "outside the boundary"}
    assert "outside the boundary" not in reasons[inside_m > 3] and "cut" in [tree.advice for tree in result.trees]


def test_a_run_with_a_keep_file_of_swapped_axes_fails_and_advises_nothing(site, tmp_path, capsys):
    latitude, longitude, _ = on_earth(np.zeros(3), 0.0).ravel()
    (file := tmp_path / "keep.geojson").write_text(json.dumps({"type": "Point", "coordinates": [latitude, longitude]}))
    write_bag([m for m in site.messages if getattr(m, "frame_id", "") not in FRAMES - {"gnss"}], tmp_path / "bag")
    target = ["--set", "thinning.target_per_ha=200"]
    assert main(["run", str(tmp_path / "bag"), "--out", str(tmp_path / "out"), "--site", str(file), *target])
    assert "keep.geojson: it has no shape within" in capsys.readouterr().err
    assert ",cut," not in (tmp_path / "out/trees.csv").read_text()


def test_a_receiver_that_is_stuck_places_nothing_and_does_no_harm(site, alone):
    result, _ = site.run(changed(site.entries("gnss"), Fix, lambda fix: replace(fix, latitude=61.85, longitude=24.3)))
    assert result.anchor is None and all(tree.latitude is None for tree in result.trees)
    assert warned(result, "do not follow the path") and (result.trajectory == alone[0].trajectory).all()


@pytest.mark.parametrize("ahead_s", [1.1, -1.1, 37])
def test_fixes_on_another_clock_are_named_and_misplace_nothing(site, ahead_s):
    off = changed(site.entries("gnss"), Fix, lambda fix: replace(fix, stamp_ns=fix.stamp_ns + round(ahead_s * 1e9)))
    result, figures = site.run(off)
    assert warned(result, "Put the lidar on the receiver's clock")
    if result.anchor is None:
        assert warned(result, "has not placed the map") and not any(tree.latitude for tree in result.trees)
    else:
        assert figures["earth_rmse_m"] < 2 * result.summary["earth"]["sigma_m"]
        assert result.summary["gnss_clock_offset_s"] == pytest.approx(ahead_s, abs=0.5)


def test_run_finds_every_sensor_in_a_bag_but_outside_odometry(site, tmp_path):
    write_bag([m for m in site.messages if isinstance(m, Mount) or site.time_s(m) < 1.6], tmp_path / "bag", "/front")

    def sensors(*options):
        assert main(["run", str(tmp_path / "bag"), "--out", str(tmp_path / "out"), *options]) == 0
        return json.loads((tmp_path / "out" / "summary.json").read_text())["sensors"]

    assert set(sensors()) == {"imu", "gnss", "lidar 0", "lidar 1"}
    chosen = sensors("--topic", "/front", "--set", "sensors.gnss=none", "--set", "sensors.odometry=wheel_odometry")
    assert set(chosen) == {"imu", "odometry"} and chosen["imu"]["scans_used"] > 10


def test_the_road_follows_the_plan_and_ends_at_a_no_go_area_in_which_nothing_is_cut(site, tmp_path):
    end = site.drive.trail[-1]
    shapes = {
        "road": shapely.LineString([end - [10, 0], end + np.array([30, 0])]),
        "no_go": shapely.box(end[0] + 6, end[1] - 30, end[0] + 30, end[1] + 30),
    }
    features = []
    for kind, shape in shapes.items():
        placed = shapely.transform(
            shape, lambda xy: on_earth(np.pad(xy, ((0, 0), (0, 1))), site.drive.heading)[:, 1::-1]
        )
        features.append({"type": "Feature", "properties": {"kind": kind}, "geometry": placed.__geo_interface__})
    (file := tmp_path / "site.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    result = site.run(site.entries("gnss"), "thinning.target_per_ha=100", f"site.file={file}")[0]
    no_go, planned = shapely.Polygon(*result.site_lines["no_go"]), shapely.LineString(*result.site_lines["road"])
    assert shapely.distance(planned, shapely.points(result.road_ahead)).max() < 0.1
    assert not shapely.contains_xy(no_go, result.road_ahead).any()
    inside = {tree.advice_reason for tree in result.trees if no_go.contains(shapely.Point(tree.x, tree.y))}
    assert inside <= {None, "in a no-go area"} and "in a no-go area" in {tree.advice_reason for tree in result.trees}
