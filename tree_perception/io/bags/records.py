"""What a bag holds, whatever its storage format."""

from collections.abc import Callable
from dataclasses import dataclass

OnDamage = Callable[[], None]


@dataclass(frozen=True)
class Topic:
    """A topic of a bag."""

    name: str
    type: str  # without "msg/": sensor_msgs/PointCloud2
    count: int | None  # None if the bag does not say


@dataclass(frozen=True)
class BagMessage:
    """A message as it was recorded. `deserialize` gives its fields."""

    topic: str
    type: str  # as that of a Topic
    received_ns: int
    data: bytes
    encoding: str = "cdr"  # or "ros1"


def short_type(name: str) -> str:
    """A message type's name as both ROS 1 and ROS 2 share it."""
    return name.replace("/msg/", "/")
