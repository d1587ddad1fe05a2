import csv
import json

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import Marker, MarkerArray

from tree_perception.core.geometry.poses import apply, inverse, transform
from tree_perception.sim.bags import serialized
from tree_perception.sim.lidar import Sweep
from tree_perception.sim.plots import write_las
from tree_perception.sim.survey import ORIGIN, SimulatedSurvey
from tree_perception.sim.world import Stand
from tree_perception.topics import messages, types

OPEN_PINE = Stand(600, spruce_share=0, saplings_per_ha=50, bushes_per_ha=50)


@pytest.fixture(scope="module")
def node(ros):
    node = ros.start("survey-node", "/plot/tree_survey")
    node.connect("/plot/pointcloud")
    return node


def riegl_scan(survey, station, heading_deg, step_deg, repeats=1):
    """The message of a scan in the scanner's own frame, and the function that takes its points to the world."""
    cloud = survey.tripod([station], step_deg, reach_m=50)
    place, turn = survey.stations[0], Rotation.from_euler("ZX", [heading_deg, 0.5], degrees=True).as_matrix()
    points = np.zeros(len(cloud.points), [(name, "<f4") for name in "xyzr"])
    points["x"], points["y"], points["z"] = ((cloud.points - place) @ turn).T
    points["r"] = 10 * np.log10(cloud.intensity / 1600)
    return serialized(Sweep(0, points.repeat(repeats), "riegl_vz_socs")), lambda xyz: xyz @ turn.T + place


def feet(markers):
    lines = [marker for marker in markers.markers if marker.type == Marker.LINE_LIST]
    return np.array([(point.x, point.y, point.z) for marker in lines for point in marker.points[::2]])


def test_it_has_all_that_the_first_release_had(node):
    assert node.lacks_of_first_release() == []


def test_two_scan_positions_give_one_tree_list(node, records, tmp_path):
    survey = SimulatedSurvey(OPEN_PINE, half_m=14, margin_m=4)
    first, to_world = riegl_scan(survey, (-5, 0), 0, step_deg=0.17, repeats=4)
    second, second_to_world = riegl_scan(survey, (5, 0), 130, step_deg=0.17, repeats=4)
    assert min(len(first), len(second)) > 50e6
    node.driver.publish(first)
    node.driver.publish(second)
    assert node.status(lambda status: status["progress"])["message"].startswith("Working")
    status = node.status(lambda status: status["scans_in_result"] == "2")
    assert status["origin"] == "0.0 0.0 0.0"

    trees = records(node.latest(PointCloud2, "trees", lambda cloud: cloud.width == int(status["trees"])))
    found = to_world(np.column_stack([trees[axis] for axis in "xyz"]))[:, :2]
    true = np.array([tree.centre(1.3)[:2] for tree in survey.world.trees if tree.dbh_m > 0.1])
    errors_m = cKDTree(found).query(true[abs(true).max(1) < 14])[0]
    assert np.mean(errors_m < 0.2) > 0.9
    assert not cKDTree(found).query_pairs(0.3)

    assert "node.output" in node.call("save").message
    assert node.set("node.output", str(tmp_path)).successful and node.call("save").success
    with (tmp_path / "trees.csv").open() as file:
        assert [int(row["id"]) for row in csv.DictReader(file)] == trees["id"].tolist()
    position = json.loads((tmp_path / "summary.json").read_text())["scan_positions"][1]
    survey_from_scan, around = np.array(position["survey_from_scan"]), 10 * np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0]])
    placed = to_world(around @ survey_from_scan[:3, :3].T + survey_from_scan[:3, 3])
    assert np.linalg.norm(placed - second_to_world(around), axis=1).max() < 0.03


def test_a_later_survey_from_the_same_spot_shows_the_removed_trees(node):
    survey = SimulatedSurvey(OPEN_PINE, half_m=9, margin_m=2)
    sites = survey.world.sites()
    large = [i for i in np.argsort(np.linalg.norm(sites, axis=1)) if survey.world.trees[i].dbh_m > 0.2]
    before, to_world = riegl_scan(survey, (0, 0), 20, step_deg=0.3)
    survey.felled = {large[0], large[4]}
    after, _ = riegl_scan(survey, (0, 0), -70, step_deg=0.3)
    for scan in (before, after):
        assert node.call("reset").success
        assert node.latest(PointCloud2, "trees", lambda cloud: cloud.width == 0)
        node.driver.publish(scan)
        assert node.latest(PointCloud2, "trees", lambda cloud: cloud.width > 10)
    answer = node.call("change")
    assert answer.success, answer.message
    gone = to_world(feet(node.latest(MarkerArray, "removed_markers")))[:, :2]
    assert len(gone) == 2 and cKDTree(gone).query(sites[list(survey.felled)])[0].max() < 1.5


def test_a_tilted_scan_position_joins_by_its_pose(node, records):
    survey = SimulatedSurvey(OPEN_PINE, half_m=8, margin_m=2)
    poses = node.ros.node.create_publisher(PoseStamped, "/plot/pose", 10)
    node.wait(poses.get_subscription_count, "the subscriber to the poses")
    assert node.call("reset").success
    for second, (station, tilt_deg) in enumerate([((-3, 0), 0), ((3, 0), 90)], 1):
        cloud = survey.tripod([station], 0.3)
        pose = transform(Rotation.from_euler("ZX", [50, tilt_deg], degrees=True).as_matrix(), survey.stations[0])
        points = np.rec.fromarrays(np.float32(apply(inverse(pose), cloud.points)).T, names="x,y,z")
        poses.publish(
            types.serialize(
                types.PoseStamped(header=messages.header(second * 10**9, "riegl_vz_vocs"), pose=messages.pose(pose))
            )
        )
        poses.wait_for_all_acked()
        node.status()  # the driver, too, takes a while to fetch the cloud
        node.driver.publish(serialized(Sweep(second * 10**9, points, "riegl_vz_socs")))
    status = node.status(lambda status: status["scans_in_result"] == "2" and not status["progress"])
    trees = records(node.latest(PointCloud2, "trees", lambda cloud: cloud.width == int(status["trees"])))
    true = np.array([tree.centre(1.3)[:2] for tree in survey.world.trees if tree.dbh_m > 0.1])
    errors_m = cKDTree(np.c_[trees["x"], trees["y"]]).query(true[abs(true).max(1) < 8])[0]
    assert np.mean(errors_m < 0.1) > 0.9 and "left out" not in status["message"]


@pytest.mark.parametrize("step_deg", [1.0, 8.0])
def test_a_scan_that_the_driver_has_thinned_names_the_setting(node, step_deg):
    assert node.call("reset").success
    node.driver.publish(riegl_scan(SimulatedSurvey(OPEN_PINE, half_m=9, margin_m=2), (0, 0), 0, step_deg)[0])
    assert node.status(lambda status: "scan_publish_lod" in status["message"])["level"] > 0


def test_two_files_are_compared_about_a_local_origin(node, tmp_path):
    survey = SimulatedSurvey(Stand(250, (0.32, 0.04)), half_m=12, margin_m=8)
    write_las(survey.flight(60), tmp_path / "before.las")
    felled = next(i for i in np.argsort(abs(survey.world.sites()).max(1)) if survey.world.trees[i].dbh_m > 0.25)
    survey.felled = {felled}
    write_las(survey.flight(60), tmp_path / "after.las")
    node.set("node.output", str(tmp_path))
    node.set("change.before", str(tmp_path / "before.las"))
    node.set("change.after", "9")
    assert "set change.after" in node.call("change").message
    node.set("change.after", str(tmp_path / "after.las"))
    answer = node.call("change")
    assert answer.success, answer.message

    origin = np.array(node.status()["removed_origin"].split(), float)
    [foot] = feet(node.latest(MarkerArray, "removed_markers", lambda markers: len(feet(markers)) == 1))
    assert abs(foot).max() < 100
    assert np.linalg.norm((foot + origin - ORIGIN)[:2] - survey.world.sites()[felled]) < 1.5
    assert (tmp_path / "change" / "changed.laz").exists()


def test_a_bad_cloud_is_reported_and_ctrl_c_ends_it_cleanly(node):
    assert node.call("reset").success
    node.driver.publish(serialized(Sweep(0, np.ones(50, [("x", "<f4"), ("range", "<f4")]))))
    assert node.status(lambda status: "bad cloud" in status["message"])["level"] == 1
    assert node.command.interrupt() == 0
