"""As much of `sensor_msgs_py`, `tf_transformations` and `tf2_ros` as the nodes use, for the wheels that lack them."""

import array
import bisect
import threading
from collections.abc import Iterable, Sequence
from operator import itemgetter

import numpy as np
from geometry_msgs.msg import Quaternion, Transform, TransformStamped, Vector3
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry import poses

try:
    from tf2_msgs.msg import TFMessage
except ImportError:
    TFMessage = None

HISTORY_NS = 10 * 10**9
STATIC = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def create_cloud(header: Header, fields: Iterable[PointField], points: np.ndarray) -> PointCloud2:
    """A cloud of one row from a structured array."""
    cloud = PointCloud2(header=header, height=1, width=len(points), fields=fields, point_step=points.itemsize)
    cloud.row_step, cloud.data = points.nbytes, array.array("B", points.tobytes())
    return cloud


def quaternion_from_matrix(matrix: Floats) -> Floats:
    """x, y, z, w of a 4 x 4 transform."""
    return poses.quaternion_from_rotation(matrix)


def quaternion_matrix(quaternion: Sequence[float]) -> Floats:
    """The 4 x 4 transform of x, y, z, w."""
    return poses.transform(poses.rotation_from_quaternion(np.array(quaternion)), np.zeros(3))


def euler_matrix(roll: float, pitch: float, yaw: float) -> Floats:
    """The 4 x 4 transform of turns about the fixed x, y and z axes, in radians."""
    about_x, about_y, about_z = map(poses.rotation_from_vector, np.diag([roll, pitch, yaw]))
    return poses.transform(about_z @ about_y @ about_x, np.zeros(3))


class TransformException(Exception):
    """A transform is not known at the time asked for."""


class TransformBroadcaster:
    """Publishes on /tf."""

    def __init__(self, node: Node) -> None:
        self.pub_tf = node.create_publisher(TFMessage, "/tf", 100)

    def sendTransform(self, transforms: list[TransformStamped]) -> None:
        self.pub_tf.publish(TFMessage(transforms=transforms))


class StaticTransformBroadcaster(TransformBroadcaster):
    """Publishes on /tf_static."""

    def __init__(self, node: Node) -> None:
        self.pub_tf = node.create_publisher(TFMessage, "/tf_static", STATIC)


class Buffer:
    """The tree of frames over the last ten seconds."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parents: dict[str, str] = {}
        self._fixed: dict[str, Floats] = {}
        self._moving: dict[str, list[tuple[int, Floats]]] = {}

    def set_transform(self, transform: TransformStamped, authority: str) -> None:
        """Remember a link of /tf."""
        self._add(transform, static=False)

    def set_transform_static(self, transform: TransformStamped, authority: str) -> None:
        """Remember a link of /tf_static."""
        self._add(transform, static=True)

    def _add(self, link: TransformStamped, static: bool) -> None:
        """One that is not a rigid transform is ignored. A static link replaces a moving one, and the reverse."""
        q, t, child = link.transform.rotation, link.transform.translation, link.child_frame_id.lstrip("/")
        quaternion, place = np.array([q.x, q.y, q.z, q.w]), np.array([t.x, t.y, t.z])
        if not (np.isfinite(place).all() and abs(quaternion @ quaternion - 1) < 0.01):
            return
        matrix = poses.transform(poses.rotation_from_quaternion(quaternion), place)
        with self._lock:
            self._parents[child] = link.header.frame_id.lstrip("/")
            if static:
                self._fixed[child] = matrix
                self._moving.pop(child, None)
                return
            self._fixed.pop(child, None)
            history = self._moving.setdefault(child, [])
            bisect.insort(history, (Time.from_msg(link.header.stamp).nanoseconds, matrix), key=itemgetter(0))
            del history[: bisect.bisect_left(history, history[-1][0] - HISTORY_NS, key=itemgetter(0))]

    def clear(self) -> None:
        """Forget the links that move."""
        with self._lock:
            self._moving.clear()

    def lookup_transform(self, target_frame: str, source_frame: str, time: Time) -> TransformStamped:
        """`target_from_source` at `time`; at the latest time that all links share if that is zero."""
        with self._lock:
            down, up = self._lineage(target_frame), self._lineage(source_frame)
            if down[-1] != up[-1]:
                raise TransformException(f"{target_frame} and {source_frame} are not in one tree")
            down, up = [frame for frame in down if frame not in up], [frame for frame in up if frame not in down]
            newest_ns = [self._moving[frame][-1][0] for frame in down + up if frame in self._moving]
            stamp_ns = time.nanoseconds or min(newest_ns, default=0)
            matrix = poses.inverse(self._compose(down, stamp_ns)) @ self._compose(up, stamp_ns)
        (x, y, z), (qx, qy, qz, qw) = matrix[:3, 3].tolist(), quaternion_from_matrix(matrix).tolist()
        return TransformStamped(
            header=Header(stamp=Time(nanoseconds=stamp_ns).to_msg(), frame_id=target_frame),
            child_frame_id=source_frame,
            transform=Transform(translation=Vector3(x=x, y=y, z=z), rotation=Quaternion(x=qx, y=qy, z=qz, w=qw)),
        )

    def _lineage(self, frame: str) -> list[str]:
        lineage = [frame]
        while (parent := self._parents.get(lineage[-1])) is not None and parent not in lineage:
            lineage.append(parent)
        return lineage

    def _compose(self, lineage: list[str], stamp_ns: int) -> Floats:
        matrix: Floats = np.eye(4)
        for frame in lineage:
            matrix = (self._fixed[frame] if frame in self._fixed else self._interpolate(frame, stamp_ns)) @ matrix
        return matrix

    def _interpolate(self, frame: str, stamp_ns: int) -> Floats:
        history = self._moving.get(frame, [])
        if not (history and history[0][0] <= stamp_ns <= history[-1][0]):
            raise TransformException(f"{frame} is not known at that time")
        index = bisect.bisect_left(history, stamp_ns, key=itemgetter(0))
        (before_ns, before), (after_ns, after) = history[max(index - 1, 0)], history[index]
        return poses.blend(before, after, (stamp_ns - before_ns) / max(after_ns - before_ns, 1))
