"""The survey node: ros2 launch tree_perception survey.launch.py output:=results rviz:=true"""

from launch import LaunchDescription

from tree_perception.ros.launching import detector

SETTABLE = {"method": ("survey.method", "Stem detector, such as auto, slices or voxels")}


def generate_launch_description():
    return LaunchDescription(detector("survey_node", "pointcloud", SETTABLE))
