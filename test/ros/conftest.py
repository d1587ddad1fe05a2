"""Nodes run as users run them, in processes of their own, and a client talks to them over DDS on loopback.

Nothing here is timed: a test waits for what it expects, and sends a scan once the last one has been dealt with.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import yaml

from tree_perception.core.geometry import poses
from tree_perception.sim.bags import serialized
from tree_perception.sim.drive import Drive, SimulatedDrive
from tree_perception.sim.lidar import Lidar
from tree_perception.topics.types import serialize

CONFIG = Path(__file__).parents[2] / "config"
os.environ["ROS_PYTHON_CHECK_FIELDS"] = "1"  # as Humble always does

try:
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from lifecycle_msgs.msg import Transition
    from lifecycle_msgs.srv import ChangeState, GetState
    from nav_msgs.msg import Odometry
    from rcl_interfaces.srv import ListParameters, SetParameters
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.parameter import Parameter
    from rclpy.qos import DurabilityPolicy, QoSProfile
    from rclpy.serialization import deserialize_message
    from sensor_msgs.msg import PointCloud2, Range
    from std_srvs.srv import Trigger

    from tree_perception.ros.outlet import ros_class
    from tree_perception.ros.transport import loopback_environment, profile_environment
except ImportError:
    if os.environ.get("CI"):
        raise
    collect_ignore_glob = ["test_*.py"]
else:
    os.environ.update(loopback_environment())
    os.environ.update(profile_environment(CONFIG / "fastdds_large_clouds.xml"))

RELEASED = Path(__file__).parents[1] / "released" / "interface.yaml"
PATIENCE_S = 400  # the first node compiles, perhaps on a busy machine
os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)
os.environ.pop("ROS_STATIC_PEERS", None)


class Command:
    """`tree-perception`, running."""

    def __init__(self, command, log, **options):
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(command, stdout=file, stderr=file, **{"cwd": log.parent} | options)

    def interrupt(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.process.wait(PATIENCE_S)


class Client:
    """What a driver, a planner and an operator do with one node."""

    def __init__(self, ros, name, command):
        self.ros, self.name, self.command = ros, name, command
        self.heard, self._services = defaultdict(list), {}
        self.listen(DiagnosticArray, "/diagnostics")

    def listen(self, kind, topic, latched=False):
        """The list that messages are added to. A relative topic is one of the node's own."""
        durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
        full = topic if topic.startswith("/") else f"{self.name}/{topic}"
        if topic not in self.heard:
            qos = QoSProfile(depth=100, durability=durability)
            self.ros.node.create_subscription(kind, full, self.heard[topic].append, qos)
        return self.heard[topic]

    def wait(self, condition, what, meanwhile=lambda: None):
        deadline = time.monotonic() + PATIENCE_S
        while not (found := condition()):
            if self.command.process.poll() is not None or time.monotonic() > deadline:
                last = self.heard["/diagnostics"][-1:]
                pytest.fail(f"Waited in vain for {what}\n{last}\n{self.command.log.read_text()}")
            meanwhile()
            self.ros.executor.spin_once(0.05)
        return found

    def latest(self, kind, topic, condition=lambda message: True):
        """The message that a late client gets, once it meets the condition."""
        heard = self.listen(kind, topic, latched=True)
        self.wait(lambda: heard and condition(heard[-1]), topic)
        return heard[-1]

    def status(self, condition=lambda status: True, meanwhile=lambda: None):
        """The next diagnostics that meet the condition, as level, message and figures in one dictionary."""
        heard = self.heard["/diagnostics"]
        self.ros.drain()
        heard.clear()
        return self.wait(lambda: next(filter(condition, self.statuses()), None), "diagnostics", meanwhile)

    def statuses(self):
        ours = [s for array in self.heard["/diagnostics"] for s in array.status if s.hardware_id == self.name]
        return [{"level": ord(s.level), "message": s.message} | {v.key: v.value for v in s.values} for s in ours]

    def request(self, kind, service, **fields):
        if service not in self._services:
            self._services[service] = self.ros.node.create_client(kind, f"{self.name}/{service}")
        self.wait(self._services[service].service_is_ready, service)
        return self._services[service].call_async(kind.Request(**fields))

    def call(self, service, kind=None, **fields):
        answer = self.request(kind or Trigger, service, **fields)
        self.wait(answer.done, f"the answer of {service}")
        return answer.result()

    def set(self, key, value):
        parameter = Parameter(key, value=value).to_parameter_msg()
        return self.call("set_parameters", SetParameters, parameters=[parameter]).results[0]

    def state(self):
        return self.call("get_state", GetState).current_state.label

    def change(self, *transitions):
        return all(self.call("change_state", ChangeState, transition=Transition(label=t)).success for t in transitions)

    def lacks_of_first_release(self, **remapped):
        """The topics, services, parameters and figures that the first release's node had, and this one has not."""
        namespace, _, name = self.name.rpartition("/")
        promised, graph = yaml.safe_load(RELEASED.read_text())["nodes"][name], self.ros.node
        figures = self.status()
        parameters = self.call("list_parameters", ListParameters).result.names
        lacking = [key for key in promised["parameters"] if key not in parameters]
        lacking += [key for key in promised["diagnostics"] if key not in figures]

        def full(topic):
            return topic.replace("~", self.name) if topic[0] in "~/" else f"{namespace}/{remapped.get(topic, topic)}"

        for role, listed in [
            ("publishes", graph.get_publisher_names_and_types_by_node),
            ("subscribes", graph.get_subscriber_names_and_types_by_node),
            ("services", graph.get_service_names_and_types_by_node),
        ]:
            offered = dict(listed(name, namespace))
            lacking += [topic for topic, kind in promised[role].items() if offered.get(full(topic)) != [kind]]
        for topic in promised["latched"]:
            offers = {info.qos_profile.durability for info in graph.get_publishers_info_by_topic(full(topic))}
            lacking += [f"{topic}, transient local"] * (offers != {DurabilityPolicy.TRANSIENT_LOCAL})
        return lacking

    def connect(self, topic, qos=10):
        """Become the driver, once the node listens."""
        self.driver = self.ros.node.create_publisher(PointCloud2, topic, qos)
        self.wait(self.driver.get_subscription_count, f"a subscriber to {topic}")

    def connect_lidar(self, topic, qos=10):
        self.odometry, self.ranges = self.listen(Odometry, "odometry"), self.listen(Range, "nearest_obstacle")
        self.connect(topic, qos)
        self.wait(lambda: self.ros.node.count_publishers(f"{self.name}/odometry"), "the odometry's publisher")
        self.status()  # by now the node has found our subscriptions too

    def feed(self, sweeps):
        """Send each sweep when the node has dealt with the one before, and return the odometry that they got."""
        ranges, first = self.ranges, len(self.odometry)
        for sweep in sweeps:
            count, sent_at = len(ranges), [-np.inf]

            def send(sweep=sweep, sent_at=sent_at):
                if time.monotonic() > sent_at[0] + 10:  # best effort may lose it
                    self.driver.publish(serialized(sweep))
                    sent_at[0] = time.monotonic()

            self.wait(lambda count=count: len(ranges) > count, "an answer to a scan", send)
        self.ros.drain()
        return self.odometry[first:]


class Ros:
    """A context, a node for clients, and the commands that were started."""

    def __init__(self, folder):
        self.folder, self.commands, self.context = folder, [], rclpy.Context()
        rclpy.init(context=self.context)
        self.node = rclpy.create_node("test_client", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)

    def run(self, *words):
        return self.run_program(words[0], [sys.executable, "-m", "tree_perception.cli.main", *map(str, words)])

    def run_program(self, name, command):
        self.commands.append(Command(command, self.folder / f"{name}-{len(self.commands)}.log"))
        return self.commands[-1]

    def start(self, command, name, *words, parameters=(), remap=()):
        """Start a node under the full `name`, and return its client."""
        namespace, _, _ = name.rpartition("/")
        ros_words = [word for rule in (f"__ns:={namespace or '/'}", *remap) for word in ("-r", rule)]
        ros_words += [word for key, value in dict(parameters).items() for word in ("-p", f"{key}:={value}")]
        return Client(self, name, self.run(command, *words, "--ros-args", *ros_words))

    def client(self, name, command):
        """Of the topics under `name`, for as long as some program runs."""
        return Client(self, name, command)

    def start_service(self, name, stand):
        """Start a node as the shipped systemd unit does, on the map and the folder of the path `stand`."""
        [line] = re.findall(r"^ExecStart=(.*)$", (CONFIG / "tree-perception.service").read_text(), re.MULTILINE)
        environment = os.environ | {
            "ROS_SETUP": os.devnull,
            "PROGRAM": str(Path(sys.executable).with_name("tree-perception")),
            "STAND": stand.name,
            "OPTIONS": f"--ros-args -r __ns:={name.rpartition('/')[0]}",
        }
        command, log = shlex.split(line.replace("$$", "$")), self.folder / f"service-{len(self.commands)}.log"
        self.commands.append(Command(command, log, cwd=stand.parent, env=environment))
        return Client(self, name, self.commands[-1])

    def drain(self):
        for _ in range(20):
            self.executor.spin_once(0.002)

    def close(self):
        for command in self.commands:
            command.process.terminate()  # a killed process would leave its shared memory behind
        for command in self.commands:
            try:
                command.process.wait(30)
            except subprocess.TimeoutExpired:
                command.process.kill()
        self.executor.shutdown()
        self.node.destroy_node()
        rclpy.shutdown(context=self.context)


@pytest.fixture(scope="module")
def ros(tmp_path_factory):
    ros = Ros(tmp_path_factory.mktemp("ros"))
    yield ros
    ros.close()


@pytest.fixture(scope="session")
def drive():
    """Eight metres through a pine stand, at 1 m/s."""
    return SimulatedDrive(Drive(length_m=8, lidar=Lidar(firings=900, max_range_m=30), margin_m=22))


@pytest.fixture(scope="session")
def sweeps(drive):
    return list(drive.sweeps())


@pytest.fixture(scope="session")
def as_ros():
    """A message of `topics.types` as rclpy's own."""
    return lambda message: deserialize_message(serialize(message), ros_class(message))


@pytest.fixture(scope="session")
def pose_of():
    """An Odometry's pose as a 4 x 4 matrix."""

    def matrix(odometry):
        p, q = odometry.pose.pose.position, odometry.pose.pose.orientation
        return poses.transform(poses.rotation_from_quaternion([q.x, q.y, q.z, q.w]), [p.x, p.y, p.z])

    return matrix


@pytest.fixture(scope="module")
def started(ros):
    """One node, in a namespace and with a remapped topic, that `node` puts back to its start for each test."""
    parameters = {"node.autostart": "false", "machine.reach_m": 9, "node.publish_period_s": 0.1}
    return ros.start("node", "/harvester/tree_perception", parameters=parameters, remap=["velodyne_points:=points"])


@pytest.fixture
def node(started):
    if started.state() == "unconfigured":
        assert started.change("configure", "activate")
    assert started.set("map.file", "").successful and started.call("reset").success
    started.latest(PointCloud2, "trees", lambda cloud: cloud.width == 0)
    started.connect_lidar("/harvester/points")
    yield started
    started.ros.node.destroy_publisher(started.driver)
