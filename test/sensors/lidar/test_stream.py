from dataclasses import replace

import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.core.records import Grids
from tree_perception.io.bags import CLOUD_TYPE, BagMessage, deserialize
from tree_perception.sensors.lidar.messages import decode_as_sent
from tree_perception.sensors.lidar.stream import SweepStream
from tree_perception.settings.input import InputSettings
from tree_perception.sim.bags import cloud_message, serialized
from tree_perception.sim.lidar import Sweep

SWEEP_NS = 10**8


def cloud(records, stamp_ns, frame="lidar", received_ns=0, unit="auto"):
    return decode_as_sent(cloud_message(Sweep(stamp_ns, records, frame_id=frame)), received_ns, unit)


def through(clouds, look_ahead=True, topic="", **settings):
    stream = SweepStream(InputSettings(**settings), topic, look_ahead)
    return [sweep for one in clouds for sweep in stream.add(one)] + stream.finish(), " ".join(stream.warnings)


def time_error_s(scene, sweeps, kept=slice(None)):
    """The worst error of any point's time, where the sweeps follow one another from the scene's start."""
    starts_s = [(sweep.stamp_ns - scene.start_ns) / 1e9 - n / 10 for n, sweep in enumerate(sweeps)]
    return max(
        abs(s + sweep.offsets_s - scene.since_start_s[kept]).max() for s, sweep in zip(starts_s, sweeps, strict=True)
    )


def timed(scene, kind, times, count=14, kept=slice(None)):
    """Stamped at their starts. `times` gets the time since the first sweep's start, and since the sweep's own."""
    since = scene.since_start_s
    fields = (scene.records(20, time=(kind, 12, times(n / 10 + since, since)))[kept] for n in range(count))
    return [cloud(records, scene.start_ns + n * SWEEP_NS) for n, records in enumerate(fields)]


CLOCKS = {
    "fractions": ("f4", lambda clock, since: since * 10),
    "column numbers": ("u2", lambda clock, since: np.rint(since * 9000)),
    "degrees": ("f4", lambda clock, since: since * 3600),
    "ticks of 10 µs": ("u2", lambda clock, since: np.rint(since * 1e5)),
    "seconds past the hour": ("f8", lambda clock, since: (3599.85 + clock) % 3600),
    "the hour passes between two sweeps": ("f8", lambda clock, since: (3599.8001 + clock) % 3600),
    "microseconds past the hour": ("u4", lambda clock, since: (3599.803 + clock) % 3600 * 1e6),
    "nanoseconds in 32 bits": ("u4", lambda clock, since: (4.1 + clock) * 1e9 % 2**32),
    "nanoseconds of the second": ("u4", lambda clock, since: (0.47 + clock) % 1 * 1e9),
    "seconds of the GPS week": ("f8", lambda clock, since: (604_799.702 + clock) % 604_800),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_times_that_are_no_seconds_or_start_again_give_the_true_times(scene, clock):
    sweeps, _ = through(timed(scene, *CLOCKS[clock]))
    assert len(sweeps) == 14 and time_error_s(scene, sweeps) < 1e-3


@pytest.mark.parametrize("view", [(0.025, 0.075), (0.08, 0.002)])
@pytest.mark.parametrize("scale", [1, 10])
def test_a_cropped_view_keeps_its_times_even_across_the_seam(scene, view, scale):
    after, before = scene.since_start_s >= view[0], scene.since_start_s < view[1]
    kept = after & before if view[0] < view[1] else after | before
    if view[0] > view[1] and scale == 10:
        kept |= scene.since_start_s < 0.02
    sweeps, _ = through(timed(scene, "f4", lambda clock, since: scale * since, 3, kept))
    assert time_error_s(scene, sweeps, kept) < 1e-3


def test_clouds_that_really_last_a_second_keep_their_times(scene):
    records = scene.records(16, time=("f4", 12, 10 * scene.since_start_s))
    sweeps, _ = through([cloud(records, n * 10**9) for n in range(1, 4)], sweep_s=1)
    assert [float(sweep.offsets_s.max()) for sweep in sweeps] == pytest.approx([1] * 3, abs=0.01)


@pytest.mark.parametrize("stray", [0, np.nan, 1e30, -3.0, 1_749_999_999.5])
@pytest.mark.parametrize("where", [slice(0, 1), slice(-3, None), slice(5, None, 9)])
def test_points_with_stray_times_are_left_out(scene, stray, where):
    times, kept = scene.start_ns / 1e9 + scene.since_start_s, np.ones(len(scene.xyz), bool)
    times[where], kept[where] = stray, False
    sweeps, warnings = through([cloud(scene.records(20, time=("f8", 12, times)), scene.start_ns)])
    assert time_error_s(scene, sweeps, kept) < 1e-6 and f"Left out {(~kept).sum()} points" in warnings


@pytest.mark.parametrize(
    ("topic", "frame", "stamped_ns", "arrives_after_ns"),
    [
        ("/rslidar_points", "lidar", 0, 0),
        ("/points", "rslidar", 0, SWEEP_NS + 10**6),
        ("/rslidar_points", "rslidar", SWEEP_NS, 10**6),  # ts_first_point: false
        ("/ouster/points", "os_lidar", 0, 0),
        ("/velodyne_points", "velodyne", SWEEP_NS, 10**6),
    ],
)
def test_without_point_times_the_stamp_is_where_the_driver_puts_it(scene, topic, frame, stamped_ns, arrives_after_ns):
    stamps_ns = [scene.start_ns + stamped_ns + n * SWEEP_NS for n in range(3)]
    sweeps, _ = through([cloud(scene.records(), at, frame, at + arrives_after_ns) for at in stamps_ns], topic=topic)
    assert time_error_s(scene, sweeps) < 1e-3


def test_scans_that_cannot_be_deskewed_are_reported(scene):
    clouds = [cloud(np.random.default_rng(0).permutation(scene.records()), n * SWEEP_NS) for n in range(1, 4)]
    assert "3 scans were not deskewed" in through(clouds)[1] and not through(clouds, sweep_s=0)[1]


def in_parts(scene, count, timed, sweeps=3, share_stamp=False):
    for n in range(sweeps):
        for rows in np.array_split(np.arange(len(scene.xyz)), count):
            end_s = 0.1 if share_stamp else scene.since_start_s[rows[-1]]
            records = scene.records(16, **({"time": ("f4", 12, scene.since_start_s - end_s)} if timed else {}))
            yield cloud(records[rows], scene.start_ns + n * SWEEP_NS + round(end_s * 1e9))


@pytest.mark.parametrize(("timed", "share_stamp"), [(True, False), (True, True), (False, False)])
@pytest.mark.parametrize("count", [2, 4, 30])
def test_parts_are_joined_into_sweeps(scene, count, timed, share_stamp):
    sweeps, warnings = through(in_parts(scene, count, timed, share_stamp=share_stamp))
    assert len(sweeps) == 3 and time_error_s(scene, sweeps) < 2e-3 and "parts of a sweep" in warnings


def test_a_node_gets_each_sweep_with_its_last_part(scene):
    stream = SweepStream(InputSettings())
    counts = [[len(sweep.points) for sweep in stream.add(part)] for part in in_parts(scene, 4, True, 24)]
    assert counts == [[480], *[[], [], [], [1920]] * 23, [], [], []]
    assert stream.frames.judge(np.eye(8)[[7, 7]], None) == []  # the parts look every way, but their sweeps do not


@pytest.mark.parametrize("kept", [slice(None), slice(480, 1440), slice(800, 1100)])
def test_whole_sweeps_at_20_hz_are_not_parts(scene, kept):
    records = scene.records(16, time=("f4", 12, scene.since_start_s / 2))[kept]
    sweeps, warnings = through([cloud(records, n * SWEEP_NS // 2) for n in range(1, 7)])
    assert len(sweeps) == 6 and not warnings


@pytest.mark.parametrize("order", [(40, 1), (1, 40)])
def test_second_returns_in_clouds_of_their_own_give_way_to_the_first(scene, order):
    clouds = [cloud(sweep.points[::step].copy(), sweep.stamp_ns) for sweep in scene.sweeps(3) for step in order]
    sweeps, warnings = through(clouds)
    assert [len(sweep.points) for sweep in sweeps] == [1920] * 3 and "3 clouds of second returns" in warnings
    assert [len(sweep.points) for sweep in through(clouds, look_ahead=False)[0]][-3:] == [1920] * 3


@pytest.mark.parametrize("rear_late_ns", [SWEEP_NS // 3, 37 * 10**9])
def test_of_two_frames_on_one_topic_one_is_followed(scene, rear_late_ns):
    sensors = ("front", 0), ("/rear", rear_late_ns)
    clouds = [cloud(s.points, s.stamp_ns + late_ns, frame) for s in scene.sweeps(9) for frame, late_ns in sensors]
    sweeps, warnings = through(clouds)
    assert len({sweep.frame_id for sweep in sweeps[1:]}) == 1 and "'front'" in warnings and "'rear'" in warnings
    assert [sweep.frame_id for sweep in through(clouds, frame="rear")[0]] == ["/rear"] * 9


def test_a_frame_that_is_renamed_is_followed_on(scene):
    clouds = [cloud(s.points, s.stamp_ns, "old" if n < 2 else "new") for n, s in enumerate(scene.sweeps(9))]
    assert [sweep.frame_id for sweep in through(clouds)[0]] == ["old"] * 2 + ["new"] * 3


def judged(scene, frame, view_step_m, path_step_m, height_m=2.0, slew=0.0):
    stream, path = SweepStream(InputSettings()), np.zeros((20, 8))
    path[:, 1], path[:, 3] = path_step_m * np.arange(20), height_m
    path[:, 6], path[:, 7] = np.sin(np.linspace(0, slew / 2, 20)), np.cos(np.linspace(0, slew / 2, 20))
    for n, sweep in enumerate(scene.sweeps(20)):
        sent = cloud(sweep.points, sweep.stamp_ns, frame)
        stream.add(replace(sent, points=sent.points + np.float32([n * view_step_m, 0, 0])))
    ground = np.zeros((40, 40), np.float32)
    grids = Grids((-20, -20), 1.0, ground.astype(np.int8), ground, ground)
    return " ".join(stream.warnings + stream.frames.judge(path, grids))


def test_clouds_that_are_not_in_the_sensors_frame_are_told_by_its_name_or_by_the_path(scene):
    with pytest.raises(InputError, match="registered in a fixed frame"):
        judged(scene, "robot/odom", 0.1, 0)
    assert "registered in a fixed frame" in judged(scene, "site", 0.5, 0)
    assert "sounds like a fixed frame" in judged(scene, "map", 0, 0.1)
    assert "'tractor' lies on the ground" in judged(scene, "tractor", 0, 0.1, height_m=0.02)
    assert judged(scene, "lidar", 0.1, 0) == judged(scene, "lidar", 0.5, 0.5) == ""
    assert judged(scene, "lidar", 0.5, 0, slew=1) == ""


@pytest.mark.parametrize(("unit", "per_metre"), [("mm", 1000), ("cm", 100)])
def test_small_units_are_refused_until_they_are_named(scene, unit, per_metre):
    records = scene.records()
    np.testing.assert_array_equal(cloud(records, 1, unit=unit).points, scene.xyz)  # meant for a survey
    for axis in "xyz":
        records[axis] *= per_metre
    with pytest.raises(InputError, match=r"millimetres or centimetres, set input\.unit"):
        cloud(records, 1)
    np.testing.assert_allclose(cloud(records, 1, unit=unit).points, scene.xyz, atol=1e-4)


@pytest.mark.parametrize("kind", ["f4", "f8", "u4"])
def test_damaged_clouds_among_good_ones_are_read_or_refused(scene, tmp_path, fuzz, kind):
    times = {
        "f4": scene.since_start_s,
        "f8": scene.start_ns / 1e9 + scene.since_start_s,
        "u4": 1e9 * scene.since_start_s,
    }
    records = scene.records(20, time=(kind, 12, times[kind]))[::8].copy()
    (path := tmp_path / "message").write_bytes(serialized(Sweep(scene.end_ns, records, frame_id="lidar")))

    def read(file):
        damaged = decode_as_sent(deserialize(BagMessage("/points", CLOUD_TYPE, 0, file.read_bytes())))
        for sweep in through([cloud(records, scene.start_ns), damaged, damaged])[0]:
            assert np.isfinite(sweep.points).all() and sweep.points.flags.c_contiguous
            assert sweep.offsets_s is None or (abs(sweep.offsets_s) < 3).sum() == len(sweep.points)

    fuzz(path, read)


def test_a_log_is_told_each_kind_of_warning_once(scene):
    stream, told = SweepStream(InputSettings()), []
    for n in range(20):
        stream.add(cloud(scene.records(), scene.start_ns + n * SWEEP_NS))
        told += stream.new_warnings()
    assert len(told) == 1 and "no times" in told[0]
