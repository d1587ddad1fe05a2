import signal

import numpy as np
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from tree_perception.core.geometry import poses
from tree_perception.mapping.store import read_trees
from tree_perception.topics.messages import matrix_of


def test_after_a_kill_while_saving_it_finds_itself_elsewhere_in_the_map(ros, drive, sweeps, records, pose_of, tmp_path):
    file = tmp_path / "map.sqlite"
    first = ros.start("node", "/first/tree_perception", "--map", file)
    first.connect_lidar("/first/velodyne_points")
    odometry = first.feed(sweeps)
    world_from_map = drive.pose_at(sweeps[20].stamp_ns) @ poses.inverse(pose_of(odometry[20]))
    published = records(first.latest(PointCloud2, "trees", lambda cloud: cloud.width > 20))

    def written():
        return [path.stat().st_mtime_ns for path in (file, file.with_name(f"{file.name}-wal")) if path.exists()]

    before = written()
    answers = [first.request(Trigger, "save_map") for _ in range(8)]
    while written() == before and first.command.process.poll() is None and not answers[-1].done():
        ros.executor.spin_once(0)
    first.command.process.kill()
    first.command.process.wait()
    saved = {tree.id: tree for tree in read_trees(file)}
    assert len(saved.keys() & set(published["id"])) > 0.8 * len(published)

    # An hour later, 5 m on and facing the other way.
    back = drive.again(drive.trail[1300::-300])
    again = list(back.sweeps(20))
    second = ros.start_service("/second/tree_perception", tmp_path / "map")
    second.connect_lidar("/second/velodyne_points")
    transforms = second.listen(TFMessage, "/tf")
    last = second.feed(again)[-1]
    assert last.header.stamp.nanosec == again[-1].stamp_ns % 10**9
    second.wait(lambda: transforms and transforms[-1].transforms[0].header.stamp == last.header.stamp, "TF")
    correction, odom = transforms[-1].transforms
    frames = [(link.header.frame_id, link.child_frame_id) for link in (correction, odom)]
    assert frames == [("map", "odom"), ("odom", "velodyne")]
    found = world_from_map @ matrix_of(correction.transform) @ matrix_of(odom.transform)
    assert np.linalg.norm((found - back.pose_at(again[-1].stamp_ns))[:3, 3]) < 0.1

    assert second.command.interrupt(signal.SIGTERM) == 0 and (tmp_path / "map" / "trees.csv").is_file()
    resumed = {tree.id: tree for tree in read_trees(file)}
    moved_m = [np.hypot(resumed[i].x - tree.x, resumed[i].y - tree.y) for i, tree in saved.items() if i in resumed]
    assert len(moved_m) > 0.95 * len(saved) and np.median(moved_m) < 0.05
