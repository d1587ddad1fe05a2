"""The perception node on a machine: ros2 launch tree_perception onboard.launch.py cloud_topic:=/ouster/points"""

from launch import LaunchDescription

from tree_perception.ros.launching import detector

SETTABLE = {
    "map_file": ("map.file", "SQLite file that the map is saved to and resumed from"),
    "base_frame": ("node.base_frame", "Frame of the machine; TF gives the sensor's mount on it"),
}


def generate_launch_description():
    return LaunchDescription(detector("perception_node", "velodyne_points", SETTABLE))
