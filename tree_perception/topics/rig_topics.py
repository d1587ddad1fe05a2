"""What the other sensors add to the node's output: odometry at the IMU's rate, a fused fix, and earth -> map."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.poses import inverse
from tree_perception.core.motion import carried
from tree_perception.core.readings import ImuSample
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.sensors.imu.extrapolation import Extrapolation
from tree_perception.sensors.imu.strapdown import ImuState
from tree_perception.settings.node import NodeSettings
from tree_perception.topics import messages
from tree_perception.topics.outlet import Outlet
from tree_perception.topics.transforms import DEPTH, Transforms
from tree_perception.topics.types import NavSatFix, NavSatStatus, Odometry, TFMessage

UNKNOWN_HEIGHT_M = 1000.0


@dataclass(frozen=True)
class _Latest:
    state: ImuState
    base_frame: str
    main_from_base: Floats
    covariance: Floats  # (6, 6)


class RigTopics:
    """`publish` is for the front end's thread, and `follow` for the executor's."""

    def __init__(self, outlet: Outlet, settings: NodeSettings, transforms: Transforms) -> None:
        self._settings, self._transforms = settings, transforms
        self._odometry = outlet.advertise("~/imu_odometry", Odometry, 100)
        self._fix = outlet.advertise("~/fix", NavSatFix, 10)
        self._tf = outlet.advertise("/tf", TFMessage, DEPTH) if settings.publish_tf and settings.earth_frame else None
        self._extrapolation, self._stamp_ns = Extrapolation(), 0
        self._latest: _Latest | None = None

    def publish(self, update: PoseUpdate, place: messages.Place, imu: ImuState | None, anchor: Anchor | None) -> None:
        """After a scan's pose, which puts the base frame at `place`."""
        assert update.odom_from_sensor is not None and update.covariance is not None
        if imu is not None:
            main_from_base = inverse(update.map_from_odom @ update.odom_from_sensor) @ place.map_from_base
            self._latest = _Latest(imu, place.frame, main_from_base, update.covariance)
        else:
            self._latest = None
        if anchor is None or not update.in_map:
            return
        if self._fix.wanted:
            self._fix.publish(_fix(place, anchor, float(update.covariance.diagonal()[:3].max())))
        earth, frame = self._settings.earth_frame, self._settings.map_frame
        if self._tf is not None and self._transforms.lineage(frame)[1:2] in ([], [earth]):
            link = messages.link(update.stamp_ns, earth, frame, anchor.earth_from_map())
            self._tf.publish(TFMessage(transforms=[link]))

    def follow(self, sample: ImuSample) -> None:
        """Publish the base frame's motion at an IMU's sample, while the IMU is in use and someone listens."""
        self._extrapolation.add(sample)
        if (latest := self._latest) is None or not self._odometry.wanted:
            return
        if (main := self._extrapolation.main_lidar(latest.state, sample)) is None:
            return
        stamp_ns, base = (
            sample.stamp_ns - round(latest.state.clock_offset_s * 1e9),
            carried(main, latest.main_from_base),
        )
        if -1e9 < stamp_ns - self._stamp_ns <= 0:  # the clock's offset was revised
            return
        self._stamp_ns = stamp_ns
        odometry = Odometry(
            header=messages.header(stamp_ns, self._settings.odom_frame), child_frame_id=latest.base_frame
        )
        odometry.pose.pose = messages.pose(base.pose())
        odometry.twist.twist.linear = messages.vector(base.velocity @ base.rotation)
        odometry.twist.twist.angular = messages.vector(base.spin @ base.rotation)
        odometry.pose.covariance = (latest.covariance + base.covariance[:6, :6]).ravel()
        to_base = np.kron(np.eye(2), base.rotation.T)
        odometry.twist.covariance = (to_base @ base.covariance[6:, 6:] @ to_base.T).ravel()
        self._odometry.publish(odometry)


def _fix(place: messages.Place, anchor: Anchor, pose_variance: float) -> NavSatFix:
    point = place.map_from_base[:3, 3]
    latitude, longitude, altitude_m = anchor.to_degrees(point)[0].tolist()
    covariance = np.diag([0, 0, (anchor.height_sigma_m or UNKNOWN_HEIGHT_M) ** 2]) + pose_variance * np.eye(3)
    covariance[:2, :2] += anchor.covariance_at(point)
    return NavSatFix(
        header=messages.header(place.stamp_ns, place.frame),
        status=NavSatStatus(status=NavSatStatus.STATUS_FIX),
        latitude=latitude,
        longitude=longitude,
        altitude=altitude_m if anchor.height_sigma_m else math.nan,
        position_covariance=covariance.ravel(),
        position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN,
    )
