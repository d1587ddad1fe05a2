import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from tree_perception.io.bags import BagMessage
from tree_perception.sensors.lidar.livox import decode_custom
from tree_perception.sensors.recordings import open_recording

POINT = "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line"
WHOLE = "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\nCustomPoint[] points"


def custom(scene, ros1, frame="livox_frame", count=None):
    """A type store, a type and a message's bytes."""
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    name = f"livox_ros_driver{'' if ros1 else '2'}/msg/Custom"
    store.register(get_types_from_msg(POINT, f"{name}Point") | get_types_from_msg(WHOLE, f"{name}Msg"))
    rows = zip(scene.since_start_s[:count], scene.xyz.tolist(), strict=False)
    points = [store.types[f"{name}Point"](round(time_s * 1e9), *xyz, 9, 0, 1) for time_s, xyz in rows]
    stamp = store.types["builtin_interfaces/msg/Time"](*divmod(scene.start_ns, 10**9))
    header = store.types["std_msgs/msg/Header"](*[0] * ros1, stamp, frame)
    message = store.types[f"{name}Msg"](header, scene.start_ns, len(points), 0, np.zeros(3, "u1"), points)
    return store, f"{name}Msg", bytes((store.serialize_ros1 if ros1 else store.serialize_cdr)(message, f"{name}Msg"))


@pytest.mark.parametrize(("ros1", "frame"), [(True, "livox_frame"), (False, "livox_frame"), (False, "mid")])
def test_a_bag_of_custom_messages_gives_the_points_with_their_times(scene, tmp_path, ros1, frame):
    (store, kind, data), path = custom(scene, ros1, frame), tmp_path / "drive.bag"
    with rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=8) as bag:
        bag.write(bag.add_connection("/livox/lidar", kind, typestore=store), scene.end_ns, data)
    (scan,) = open_recording(path)
    np.testing.assert_array_equal(scan.points, scene.xyz)
    assert scan.frame_id == frame and scene.time_error_s(scan) < 1e-6


def test_damaged_custom_messages_are_read_or_refused(scene, tmp_path, fuzz):
    (path := tmp_path / "message").write_bytes(custom(scene, ros1=False, count=20)[2])
    fuzz(path, lambda file: decode_custom(BagMessage("/livox", "livox_ros_driver2/CustomMsg", 0, file.read_bytes())))
