from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tree_perception.core.errors import InputError
from tree_perception.io.riegl import ScanPositions
from tree_perception.sensors.lidar.messages import decode_scan
from tree_perception.settings.input import InputSettings
from tree_perception.sim.bags import cloud_message
from tree_perception.sim.lidar import Sweep

# Field name, type, the value from the start of the sweep and the time since, and whether the stamp is the start.
TIME_CONVENTIONS = {
    "velodyne": ("time", "f4", lambda start, since: since - 0.1, False),
    "ouster": ("t", "u4", lambda start, since: since * 1e9, True),
    "hesai": ("timestamp", "f8", lambda start, since: start + since, True),
    "livox": ("timestamp", "f8", lambda start, since: (start + since) * 1e9, True),
    "nebula": ("time_stamp", "u4", lambda start, since: since * 1e9, True),
    "absolute, stamped last": ("timestamp", "f8", lambda start, since: start + since, False),
    "milliseconds": ("Time", "f4", lambda start, since: since * 1e3, True),
    "microseconds": ("offset_time", "i4", lambda start, since: since * 1e6, True),
    "the sensor's own clock": ("timestamp", "f8", lambda start, since: 812.5 + since, True),
    "all zero": ("time", "f4", lambda start, since: 0 * since, False),
    "an epoch in float32": ("time", "f4", lambda start, since: start + 60 + 200 * since, False),
}


def message(records, stamp_ns=10**18):
    return cloud_message(Sweep(stamp_ns, records))


def timed(scene, convention, stamped=True):
    name, kind, value, at_start = TIME_CONVENTIONS[convention]
    records = scene.records(26, **{name: (kind, 18, value(scene.start_ns / 1e9, scene.since_start_s))})
    return message(records, stamped * (scene.start_ns if at_start else scene.end_ns))


@pytest.mark.parametrize("convention", TIME_CONVENTIONS)
def test_every_time_convention_gives_the_true_times(scene, convention):
    scan = decode_scan(timed(scene, convention))
    np.testing.assert_array_equal(scan.points, scene.xyz)
    assert scan.offsets_s.dtype == np.float32
    assert scene.time_error_s(scan) < (5e-4 if convention in ("all zero", "an epoch in float32") else 2e-6)


@pytest.mark.parametrize("convention", ["hesai", "livox"])
def test_an_unset_stamp_comes_from_absolute_point_times(scene, convention):
    assert scene.time_error_s(decode_scan(timed(scene, convention, stamped=False), received_ns=5)) < 2e-6


@pytest.mark.parametrize("convention", ["velodyne", "ouster", "all zero"])
def test_an_unset_stamp_otherwise_comes_from_the_time_of_arrival(scene, convention):
    scan = decode_scan(timed(scene, convention, stamped=False), received_ns=scene.end_ns)
    assert scene.time_error_s(scan) < 1e-3


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    order=st.sampled_from("<>"),
    kind=st.sampled_from(["f4", "f8"]),
    slots=st.permutations([0, 9, 19, 28]),
    padding=st.integers(0, 13),
)
def test_any_order_type_byte_order_and_padding(scene, order, kind, slots, padding):
    records = scene.records(36 + padding, order, (kind, slots[:3]), t=("u4", slots[3], scene.since_start_s * 1e9))
    scan = decode_scan(message(records, scene.start_ns))
    np.testing.assert_array_equal(scan.points, scene.xyz)
    assert scan.points.dtype == np.float32 and scan.points.flags.c_contiguous and scan.points.flags.writeable
    assert scene.time_error_s(scan) < 1e-6


@pytest.mark.parametrize("missing", [np.nan, 0, np.inf])
@pytest.mark.parametrize("rings_as_rows", [False, True])
def test_organised_clouds_come_out_in_firing_order_without_missing_returns(scene, missing, rings_as_rows):
    records, returned = scene.records(16, time=("f4", 12, scene.since_start_s)), np.arange(len(scene.xyz)) % 7 > 0
    records["x"][~returned] = records["y"][~returned] = records["z"][~returned] = missing
    grid = records.reshape(scene.firings, scene.rings)
    scan = decode_scan(message(grid.T if rings_as_rows else grid))
    np.testing.assert_array_equal(scan.points, scene.xyz[returned])
    np.testing.assert_allclose(scan.offsets_s, scene.since_start_s[returned], atol=1e-7)


def test_a_cloud_declared_by_rings_but_filled_by_firings_keeps_its_order(scene):
    scan = decode_scan(message(scene.records().reshape(scene.rings, scene.firings), scene.end_ns))
    np.testing.assert_array_equal(scan.points, scene.xyz)
    assert scene.time_error_s(scan) < 5e-4


def test_padded_rows_and_a_stale_row_step(scene):
    plain = message(scene.records().reshape(scene.firings, scene.rings))
    rows = np.pad(plain.data.reshape(scene.firings, -1), [(0, 0), (0, 5)], constant_values=255)
    for variant in (replace(plain, data=rows.ravel(), row_step=rows.shape[1]), replace(plain, row_step=10**6)):
        np.testing.assert_array_equal(decode_scan(variant).points, scene.xyz)


@pytest.mark.parametrize("mirror", [1, -1])
def test_times_are_estimated_whichever_way_the_sensor_spins(scene, mirror):
    records = scene.records()
    records["y"] *= mirror
    assert scene.time_error_s(decode_scan(message(records, scene.end_ns))) < 5e-4
    assert scene.time_error_s(decode_scan(message(records, scene.start_ns), InputSettings(stamp_at="start"))) < 5e-4


def test_times_are_estimated_for_half_a_view(scene):
    ahead = scene.xyz[:, 0] > -1e-3
    scan = decode_scan(message(scene.records()[ahead]))
    np.testing.assert_allclose(scan.offsets_s, scene.since_start_s[ahead] - 0.1, atol=5e-4)


def test_times_are_estimated_for_points_listed_ring_by_ring(scene):
    by_rings = np.arange(len(scene.xyz)).reshape(scene.firings, scene.rings).T.ravel()[30:]
    scan = decode_scan(message(scene.records()[by_rings]))
    np.testing.assert_allclose(scan.offsets_s, scene.since_start_s[by_rings] - 0.1, atol=5e-4)


def test_no_times_are_made_up_for_a_sensor_that_does_not_spin(scene):
    rosette, t = scene.records(), np.linspace(0, 1, len(scene.xyz))
    rosette["x"], rosette["y"], rosette["z"] = 10, np.cos(700 * t) + np.cos(430 * t), np.sin(700 * t) - np.sin(430 * t)
    for records in (rosette, np.random.default_rng(0).permutation(scene.records())):
        assert decode_scan(message(records)).offsets_s is None
    assert decode_scan(message(scene.records()), InputSettings(sweep_s=0)).offsets_s is None


def test_a_cloud_without_returns_is_an_empty_scan(scene):
    blind = scene.records()
    blind["x"] = np.nan
    for records in (blind, blind[:0]):
        assert decode_scan(message(records)).points.shape == (0, 3)


def test_malformed_clouds_are_refused_with_the_cause(scene):
    good = message(scene.records())
    outside = [*good.fields[:2], replace(good.fields[2], offset=10)]
    for change, cause in [
        ({"data": good.data[:-1]}, "cut short"),
        ({"width": 2**32 - 1, "height": 2**32 - 1}, "cut short"),
        ({"fields": good.fields[:2]}, "needs fields x, y and z, but has x, y"),
        ({"fields": outside}, "field z"),
        ({"point_step": 0}, "field x"),
    ]:
        with pytest.raises(InputError, match=cause):
            decode_scan(replace(good, **change))


def test_a_cloud_in_map_coordinates_is_no_scan(scene):
    records = scene.records()
    records["y"] += 7e6
    with pytest.raises(InputError, match="from the sensor"):
        decode_scan(message(records))


def test_a_riegl_scan_keeps_its_reflectance_and_its_scanner_at_the_origin(scene):
    decibels = np.linspace(-20, 5, len(scene.xyz), dtype=np.float32)
    cloud = ScanPositions().cloud(message(scene.records(16, r=("f4", 12, decibels)), 0))
    np.testing.assert_array_equal(cloud.points, scene.xyz)
    np.testing.assert_array_equal(cloud.intensity, decibels)
    assert not cloud.origin.any()


def test_red_is_not_taken_for_reflectance(scene):
    assert (
        ScanPositions().cloud(message(scene.records(15, r=("u1", 12, 9), g=("u1", 13, 9), b=("u1", 14, 9)))).intensity
        is None
    )
