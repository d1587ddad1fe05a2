"""A node with a thinning target, and a person who crosses its way."""

import math

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import OccupancyGrid, Path
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float32
from visualization_msgs.msg import Marker, MarkerArray

from tree_perception.core.geometry.poses import UP
from tree_perception.sim.world import ROD, primitives

CUT = 2


@pytest.mark.slow
def test_advice_is_published_and_the_next_tree_is_withheld_from_a_walker(ros, drive, sweeps, records):
    parameters = {"thinning.target_per_ha": 400, "node.publish_period_s": 0.1}
    node = ros.start("node", "/thinning/tree_perception", parameters=parameters)
    kinds = {"next_tree": PoseStamped, "density_left": Float32, "strip_road_distance": Float32}
    kinds |= {"thinning": DiagnosticStatus, "moving_markers": MarkerArray, "target_markers": MarkerArray}
    kinds |= dict.fromkeys(("moving_things", "reachable_trees", "targets", "crane_space"), PointCloud2)
    kinds |= {"events": DiagnosticStatus}
    heard = {name: node.listen(kind, name) for name, kind in kinds.items()}
    node.connect_lidar("/thinning/velodyne_points")
    node.feed(sweeps[:38])
    trees = records(node.latest(PointCloud2, "trees", lambda cloud: CUT in records(cloud)["advice"]))
    node.latest(MarkerArray, "tree_markers", lambda array: {"cut", "leave"} <= {m.ns for m in array.markers})
    node.latest(OccupancyGrid, "drive_cost", lambda grid: set(grid.data) >= {-1, 98, 100})
    node.feed(sweeps[38:40])
    node.wait(lambda: all(heard.values()), "every topic")

    grip, status = heard["next_tree"][-1], {v.key: v.value for v in heard["thinning"][-1].values}
    [tree] = trees[trees["id"] == int(status["next_tree"])]
    assert grip.header.frame_id == "map" and tree["advice"] == CUT and grip.pose.orientation.w != 0
    assert math.dist((grip.pose.position.x, grip.pose.position.y), (tree["x"], tree["y"])) < 0.2
    first = records(heard["targets"][-1])[0]
    assert first["id"] == tree["id"] and first["axis_z"] > 0.9 and 0 <= first["fall_azimuth_deg"] < 360
    assert tree["id"] in records(heard["crane_space"][-1])["tree_id"]
    assert CUT in records(heard["reachable_trees"][-1])["advice"]
    assert 400 < heard["density_left"][-1].data < 1000 and math.isnan(heard["strip_road_distance"][-1].data)
    assert not any(cloud.width for cloud in heard["moving_things"])

    advised = [{v.key: v.value for v in event.values} for event in heard["events"] if event.name == "advised_cut"]
    assert status["next_tree"] in {row["tree_id"] for row in advised} and {row["shift"] for row in advised} == {"1"}

    def walker(time_s):
        feet = drive.world.foot(drive.trail[-1] + [2, 1.2 * (time_s - 4.8)])
        return primitives(ROD, feet + 0.15 * UP, feet + 1.6 * UP, 0.19)

    last = node.feed(drive.sweeps(53, 40, walker))[-1].header.stamp
    node.wait(lambda: heard["moving_things"][-1].header.stamp == last, "the last moving things")
    [thing] = records(heard["moving_things"][-1])
    assert np.hypot(thing["velocity_x_m_s"], thing["velocity_y_m_s"]) == pytest.approx(1.2, abs=0.3)
    assert 1.2 < thing["size_z_m"] < 2 and Marker.CUBE in [m.type for m in heard["moving_markers"][-1].markers]
    alarms = [s for array in node.heard["/diagnostics"] for s in array.status if s.name.endswith("moving things")]
    assert alarms[0].level == DiagnosticStatus.WARN and "Something moves" in alarms[0].message
    assert heard["next_tree"][-1].header.stamp != last and "something moves" in heard["thinning"][-1].message
    assert not heard["targets"][-1].width
    node.wait(lambda: "something_moves" in {event.name for event in heard["events"]}, "the alarm's event")
    road = node.latest(Path, "strip_road", lambda path: len(path.poses) > 20)
    assert road.header.frame_id == "map" and road.poses[-1].pose.position.x > road.poses[0].pose.position.x + 10
    assert node.command.interrupt() == 0
