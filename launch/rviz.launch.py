"""RViz with the package's layout: ros2 launch tree_perception rviz.launch.py"""

from launch import LaunchDescription

from tree_perception.ros.launching import graph_arguments, node, shared


def generate_launch_description():
    layout = ["-d", str(shared("config/tree_perception.rviz"))]
    rviz = node("rviz2", "velodyne_points", package="rviz2", arguments=layout)
    return LaunchDescription([*graph_arguments("velodyne_points"), rviz])
