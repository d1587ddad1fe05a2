"""What the machine's other sensors report. Vectors follow REP 103: SI units, in the frame that `frame_id` names."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tree_perception.core.arrays import Floats

GRAVITY_M_S2 = 9.80665


@dataclass(frozen=True)
class ImuSample:
    """One `sensor_msgs/Imu`. Its orientation is not used: many drivers give none."""

    stamp_ns: int
    angular_velocity: Floats  # (3,) rad/s
    acceleration: Floats  # (3,) m/s² or g; at rest it points up (REP 145)
    frame_id: str = "imu"


@dataclass(frozen=True)
class Fix:
    """One `sensor_msgs/NavSatFix`. Without a fix, latitude and longitude are NaN."""

    stamp_ns: int
    latitude: float  # degrees, WGS 84
    longitude: float
    altitude_m: float = float("nan")  # above the ellipsoid
    sigma_m: float | None = None  # of east and of north, as the receiver claims
    frame_id: str = "gnss"


@dataclass(frozen=True)
class OutsidePose:
    """One `nav_msgs/Odometry` from wheels or a filter. Only the motion between two of them is used."""

    stamp_ns: int
    pose: Floats  # (4, 4) of `frame_id` in that odometry's own fixed frame
    frame_id: str = "base_link"


@dataclass(frozen=True)
class Mount:
    """Where one frame sits on another, as on `/tf_static`."""

    parent: str
    child: str
    parent_from_child: Floats  # (4, 4)


Reading = ImuSample | Fix | OutsidePose | Mount


@dataclass(frozen=True)
class Vertical:
    """Which way is up, by gravity."""

    up: Floats  # (3,) unit vector in odom
    sigma_rad: float


@dataclass(frozen=True)
class SensorStatus:
    """How one of the machine's sensors is doing."""

    name: str
    problem: str = ""  # one sentence on why it is not in use now
    figures: Mapping[str, object] = field(default_factory=dict)  # fit for JSON
    advice: str = ""  # on what was made up for, but should be put right
