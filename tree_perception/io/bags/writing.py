"""Writing messages that are serialised already as a ROS 2 bag of one MCAP file."""

from collections.abc import Iterable
from pathlib import Path

import yaml
from mcap.writer import CompressionType, Writer
from rosbags.typesys import Stores, get_typestore

from tree_perception.io.bags.messages import TRANSFORM_TYPES

_NEVER = {"sec": 0, "nsec": 0}
# Keep last, reliable and transient local, in the numbers that every release of rosbag2 reads.
_LATCHED = {
    "history": 1, "depth": 100, "reliability": 1, "durability": 1, "deadline": _NEVER, "lifespan": _NEVER,
    "liveliness": 1, "liveliness_lease_duration": _NEVER, "avoid_ros_namespace_conventions": False,
}  # fmt: skip


def write_serialized(path: Path, messages: Iterable[tuple[str, str, int, bytes]]) -> None:
    """Each is a topic, a type such as `sensor_msgs/Imu`, a time in ns and CDR bytes. Transforms count as static."""
    types, channels = get_typestore(Stores.ROS2_HUMBLE), dict[str, int]()
    with path.open("wb") as file:
        bag = Writer(file, compression=CompressionType.NONE)
        bag.start(profile="ros2")
        for topic, kind, time_ns, data in messages:
            if topic not in channels:
                name = kind.replace("/", "/msg/")
                schema = bag.register_schema(name, "ros2msg", types.generate_msgdef(name, ros_version=2)[0].encode())
                qos = yaml.safe_dump([_LATCHED]) if kind in TRANSFORM_TYPES else ""
                channels[topic] = bag.register_channel(topic, "cdr", schema, {"offered_qos_profiles": qos})
            bag.add_message(channels[topic], log_time=time_ns, data=data, publish_time=time_ns)
        bag.finish()  # type: ignore[no-untyped-call]
