"""What the launch files share. Only they import this: the wheels have no `launch`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_path
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.conditions import IfCondition
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from tree_perception.ros.transport import profile_environment, socket_environment

PACKAGE = "tree_perception"
WRITING_S = "60"  # before launch follows Ctrl-C with SIGTERM and SIGKILL

# A launch argument, the parameter that it sets unless it is empty, and its description.
Settable = Mapping[str, tuple[str, str]]
COMMON: Settable = {
    "preset": ("preset", "Named settings, such as paper, saplings or street"),
    "config": ("config", "YAML file of settings"),
    "output": ("node.output", "Folder that results are written to"),
}


def shared(name: str) -> Path:
    """An installed file of the package."""
    return get_package_share_path(PACKAGE) / name


def argument(name: str, default: str | None, description: str) -> Any:
    """A launch argument. One without a default is required."""
    return DeclareLaunchArgument(name, default_value=default, description=description)


def include(name: str, condition: Any = "true", **arguments: Any) -> Any:
    """Another of the package's launch files."""
    source = PythonLaunchDescriptionSource(str(shared(f"launch/{name}.launch.py")))
    return IncludeLaunchDescription(source, launch_arguments=arguments.items(), condition=IfCondition(condition))


def graph_arguments(topic: str) -> list[Any]:
    """The arguments that `node` reads."""
    return [
        argument("cloud_topic", topic, "Topic of the driver's clouds"),
        argument("namespace", "", "Namespace of the nodes"),
        argument("use_sim_time", "false", "Take the time from /clock"),
    ]


def node(executable: str, topic: str, package: str = PACKAGE, parameters: Any = None, **options: Any) -> Any:
    """A node that calls the cloud topic `topic`, with one of our Fast DDS profiles unless the user has one."""
    takes_clouds = executable in ("perception_node", "survey_node")  # perhaps from a driver without a profile
    large_clouds = profile_environment(shared("config/fastdds_large_clouds.xml"))
    return Node(
        package=package,
        executable=executable,
        namespace=LaunchConfiguration("namespace"),
        remappings=[(topic, LaunchConfiguration("cloud_topic"))],
        parameters=[{"use_sim_time": LaunchConfiguration("use_sim_time"), **(parameters or {})}],
        additional_env=(takes_clouds and socket_environment()) or large_clouds,
        output="screen",
        sigterm_timeout=WRITING_S,
        **options,
    )


def detector(executable: str, topic: str, settable: Settable) -> list[Any]:
    """The arguments and actions that start the perception node or the survey node, and RViz on request."""
    settable = {**COMMON, **settable}

    def start(context: Any) -> list[Any]:
        given = {key: LaunchConfiguration(name).perform(context) for name, (key, _) in settable.items()}
        return [node(executable, topic, parameters={key: value for key, value in given.items() if value})]

    return [
        *graph_arguments(topic),
        *(argument(name, "", description) for name, (_, description) in settable.items()),
        argument("rviz", "false", "Start RViz too"),
        OpaqueFunction(function=start),
        include("rviz", LaunchConfiguration("rviz")),
    ]
