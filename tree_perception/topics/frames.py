"""The sensor's pose as odometry of the base frame, and on TF."""

from itertools import takewhile

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry import poses
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.sensors.rig.mounts import mount_from_numbers
from tree_perception.settings.node import NodeSettings
from tree_perception.topics import messages
from tree_perception.topics.outlet import Outlet
from tree_perception.topics.tf_publisher import Fault, TfPublisher
from tree_perception.topics.transforms import REWIND_NS, Transforms
from tree_perception.topics.types import Odometry

SWEEP_S = 0.1  # until two scans have shown the real interval


class PosePublisher:
    """Publishes `~/odometry` and TF. What is wrong with the tree of frames goes to `fault`."""

    def __init__(self, outlet: Outlet, settings: NodeSettings, transforms: Transforms, fault: Fault) -> None:
        self._settings, self._transforms = settings, transforms
        self._odometry = outlet.advertise("~/odometry", Odometry, 100)
        self._tf = TfPublisher(outlet, settings, transforms, fault) if settings.publish_tf else None
        self.mount: Floats = np.eye(4)  # the sensor in the base frame, at the last pose that was published
        self._fixed_mount = mount_from_numbers(settings.mount) if settings.mount else None
        self._cloud_from_sensor: Floats | None = None
        self._previous: tuple[int, Floats] | None = None  # stamp and mount

    def publish(self, update: PoseUpdate, sensor_frame: str) -> messages.Place:
        """Publish a scan's pose, and return the base frame's place. Raises InputError if the mount is not known."""
        assert update.odom_from_sensor is not None
        settings, stamp_ns = self._settings, update.stamp_ns
        self._transforms.note_scan(stamp_ns)
        base_frame, mount = settings.base_frame or sensor_frame, self._base_from_sensor(sensor_frame, stamp_ns)
        base_from_cloud, self._cloud_from_sensor = mount, update.cloud_from_sensor
        mount = self._to_lidar(base_from_cloud)
        self.mount = mount
        odom_from_base = update.odom_from_sensor @ poses.inverse(mount)
        odometry = Odometry(header=messages.header(stamp_ns, settings.odom_frame), child_frame_id=base_frame)
        odometry.pose.pose = messages.pose(odom_from_base)
        self._add_motion(odometry, update, odom_from_base, mount)
        self._odometry.publish(odometry)
        if self._tf is not None:
            if self._fixed_mount is not None:
                self._tf.publish_mount(stamp_ns, sensor_frame, base_from_cloud)
            frame = messages.piece_frame(settings.map_frame, update.piece, update.in_map)
            self._tf.publish(
                stamp_ns, base_frame, odom_from_base, frame, update.map_from_odom if update.piece else None
            )
        return messages.Place(stamp_ns, base_frame, update.map_from_odom @ odom_from_base)

    def machine_from_sensor(self, sensor_frame: str, stamp_ns: int) -> Floats:
        """The mount on the frame that an operator takes for the machine: the base, or else the root of its tree."""
        if self._settings.base_frame:
            return self._to_lidar(self._base_from_sensor(sensor_frame, stamp_ns))
        fixed = (self._settings.odom_frame, self._settings.map_frame)
        parents = list(takewhile(lambda frame: frame not in fixed, self._transforms.lineage(sensor_frame)[1:]))
        return self._to_lidar(self._transforms.near(parents[-1], sensor_frame, stamp_ns) if parents else np.eye(4))

    def _to_lidar(self, cloud_mount: Floats) -> Floats:
        """The lidar's mount, given that of its clouds' frame."""
        return cloud_mount if self._cloud_from_sensor is None else cloud_mount @ self._cloud_from_sensor

    def _base_from_sensor(self, sensor_frame: str, stamp_ns: int) -> Floats:
        """The mount at a scan's stamp: from the parameter, or from TF, where it may move."""
        if self._settings.base_frame in ("", sensor_frame):
            return np.eye(4)
        if self._fixed_mount is not None:
            return self._fixed_mount
        return self._transforms.near(self._settings.base_frame, sensor_frame, stamp_ns)

    def _add_motion(self, odometry: Odometry, update: PoseUpdate, odom_from_base: Floats, mount: Floats) -> None:
        """Carry the sensor's velocity and covariance over to the base frame, less the mount's own motion."""
        assert update.odom_from_sensor is not None
        interval_s, mount_velocity = SWEEP_S, np.zeros(6)
        if self._previous is not None and 0 < update.stamp_ns - self._previous[0] < REWIND_NS:
            interval_s, back = (update.stamp_ns - self._previous[0]) / 1e9, poses.inverse(mount) @ self._previous[1]
            mount_velocity = -np.append(back[:3, 3], poses.vector_from_rotation(back)) / interval_s
        self._previous = update.stamp_ns, mount
        if update.velocity is not None:
            linear, angular = (update.velocity - mount_velocity).reshape(2, 3) @ mount[:3, :3].T
            odometry.twist.twist.linear = messages.vector(linear + poses.cross_matrix(mount[:3, 3]) @ angular)
            odometry.twist.twist.angular = messages.vector(angular)
        if update.covariance is not None:
            lever = np.eye(6)
            lever[:3, 3:] = poses.cross_matrix(update.odom_from_sensor[:3, 3] - odom_from_base[:3, 3])
            covariance = lever @ update.covariance @ lever.T
            to_base = np.kron(np.eye(2), odom_from_base[:3, :3].T)
            odometry.pose.covariance = covariance.ravel()
            # A velocity is taken to be as uncertain as the difference of two poses.
            odometry.twist.covariance = (2 * to_base @ covariance @ to_base.T / interval_s**2).ravel()
