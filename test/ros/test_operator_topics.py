"""The operator's commands, over DDS."""

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Point, PointStamped
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header, UInt32


@pytest.mark.slow
def test_each_command_is_answered(ros, sweeps, records):
    parameters = {"thinning.target_per_ha": 400, "node.publish_period_s": 0.1}
    node = ros.start("node", "/operated/tree_perception", parameters=parameters)
    events = node.listen(DiagnosticStatus, "events")
    node.connect_lidar("/operated/velodyne_points")
    node.feed(sweeps[:38])
    trees = records(node.latest(PointCloud2, "trees", lambda cloud: 2 in records(cloud)["advice"]))
    tree = trees[trees["advice"] == 2][0]

    def answered(answer, act):
        events.clear()
        act()
        node.wait(lambda: answer in [event.name for event in events], answer)
        return next(event for event in events if event.name == answer)

    def send(topic, message, answer):
        publisher = ros.node.create_publisher(type(message), f"/operated/{topic}", 10)
        node.wait(publisher.get_subscription_count, topic)
        return answered(answer, lambda: publisher.publish(message))

    def set_target(value):
        target = Parameter("thinning.target_per_ha", value=value).to_parameter_msg()
        return node.call("set_parameters", SetParameters, parameters=[target]).results[0]

    for decision, answer in {"keep": "kept", "skip": "skipped", "cut": "chosen", "release": "released"}.items():
        send(f"tree_perception/{decision}_tree", UInt32(data=int(tree["id"])), answer)
    assert "300 stems/ha" in answered("target_changed", lambda: set_target(300)).message
    assert not set_target(0).successful
    place = Point(x=float(tree["x"]), y=float(tree["y"]), z=float(tree["z"]))
    assert "nowhere" in send("saw_cut", PointStamped(header=Header(frame_id="nowhere")), "command_refused").message
    point = PointStamped(header=Header(frame_id="map"), point=place)
    send("clicked_point", point, "kept")
    assert send("saw_cut", point, "kept_tree_felled").level == DiagnosticStatus.WARN
    assert node.command.interrupt() == 0
