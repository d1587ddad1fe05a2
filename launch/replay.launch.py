"""A recording through the perception node: ros2 launch tree_perception replay.launch.py bag:=BAG rviz:=true"""

from launch import LaunchDescription
from launch.actions import OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration

from tree_perception.ros.launching import argument, include, node


def play(context):
    def value(name):
        return LaunchConfiguration(name).perform(context)

    def switched_on(name):
        return IfCondition(LaunchConfiguration(name)).evaluate(context)

    options = [value("bag"), "--clock", "--rate", value("rate")]
    options += ["--topic", value("bag_topic")] if value("bag_topic") else []
    options += [f"--{name}" for name in ("loop", "tf", "sensors") if switched_on(name)]
    # With RViz open there is still something to look at when the bag has ended.
    afterwards = [] if switched_on("rviz") else [Shutdown()]
    return [node("replay_node", "velodyne_points", arguments=options, on_exit=afterwards)]


def generate_launch_description():
    return LaunchDescription(
        [
            argument("bag", None, "A ROS 2 or ROS 1 bag, a Velodyne pcap or a folder of scans"),
            argument("bag_topic", "", "The bag's cloud topic, if it has several"),
            argument("rate", "1.0", "Speed, against that of the recording"),
            argument("loop", "false", "Start again at the end"),
            argument("tf", "false", "Also play the bag's /tf and /tf_static"),
            argument("sensors", "false", "Also play the bag's IMU, GNSS and further lidars"),
            include("onboard", use_sim_time="true"),
            OpaqueFunction(function=play),
        ]
    )
