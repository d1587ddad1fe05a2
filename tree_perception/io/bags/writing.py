"""Writing messages that are serialised already as a ROS 2 bag of one MCAP file."""

from typing import Any, BinaryIO

import yaml
from mcap.writer import CompressionType, Writer

_NEVER = {"sec": 0, "nsec": 0}
# In the numbers that every release of rosbag2 reads.
_KEEP_LAST = _RELIABLE = _AUTOMATIC = _TRANSIENT_LOCAL = 1
_VOLATILE = 2


class BagWriter:
    """`types` is a type store of `rosbags`, which gives the schemas. `library` names the writer in the header."""

    def __init__(self, file: BinaryIO, types: Any, library: str, compressed: bool) -> None:
        self._types, self._schemas, self._channels = types, dict[str, int](), dict[str, int]()
        self._writer = Writer(file, compression=CompressionType.ZSTD if compressed else CompressionType.NONE)
        self._writer.start(profile="ros2", library=library)

    def write(self, topic: str, kind: str, time_ns: int, data: bytes, qos: str) -> None:
        """Add the CDR bytes of a type such as `sensor_msgs/msg/Imu`. A topic keeps the `qos` of its first message."""
        if kind not in self._schemas:
            definition = self._types.generate_msgdef(kind, ros_version=2)[0]
            self._schemas[kind] = self._writer.register_schema(kind, "ros2msg", definition.encode())
        if topic not in self._channels:
            metadata = {"offered_qos_profiles": qos}
            self._channels[topic] = self._writer.register_channel(topic, "cdr", self._schemas[kind], metadata)
        self._writer.add_message(self._channels[topic], log_time=time_ns, data=data, publish_time=time_ns)

    def finish(self) -> None:
        """Write the index. The file stays open."""
        self._writer.finish()  # type: ignore[no-untyped-call]


def offered_qos(depth: int, latched: bool) -> str:
    """That of a reliable publisher, with which `ros2 bag play` then offers the topic."""
    profile = {
        "history": _KEEP_LAST,
        "depth": depth,
        "reliability": _RELIABLE,
        "durability": _TRANSIENT_LOCAL if latched else _VOLATILE,
        "deadline": dict(_NEVER),
        "lifespan": dict(_NEVER),
        "liveliness": _AUTOMATIC,
        "liveliness_lease_duration": dict(_NEVER),
        "avoid_ros_namespace_conventions": False,
    }
    return yaml.safe_dump([profile])
