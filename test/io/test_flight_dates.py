import laspy
import numpy as np
import pytest

from tree_perception.io.flight_dates import flown_at_s

STANDARD, WEEK = laspy.header.GpsTimeType.STANDARD, laspy.header.GpsTimeType.WEEK_TIME


@pytest.mark.parametrize(
    ("kind", "time_s", "date_s"),
    [
        (STANDARD, 3e8, 1_615_964_800),
        (STANDARD, -2e8, 1_115_964_800),
        (WEEK, 3e5, None),
        (STANDARD, 3e5, None),  # seconds of a week, under the wrong flag
        (STANDARD, 0, None),
        (STANDARD, 1.7e9, None),  # seconds since 1970
    ],
)
def test_only_adjusted_standard_gps_time_dates_a_flight(tmp_path, kind, time_s, date_s):
    cloud = laspy.create(point_format=6, file_version="1.4")
    cloud.header.global_encoding.gps_time_type = kind
    cloud.x = cloud.y = cloud.z = np.arange(5)
    cloud.gps_time = np.full(5, time_s)
    cloud.write(tmp_path / "flight.laz")
    assert flown_at_s([tmp_path / "flight.laz"]) == date_s
