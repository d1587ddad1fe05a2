import pytest

from tree_perception.core.timeline import Timeline


@pytest.mark.parametrize(
    ("stamps_s", "times_s", "settings"),
    [
        pytest.param([50, 50.1, 0.2, 0.3], [50, 50.1, 50.2, 50.3], 1, id="a clock that starts again"),
        pytest.param([50, 50.1, 9e9, 50.3], [50, 50.1, 9e9, 50.3], 0, id="one wild stamp"),
        pytest.param([50, 50.1, 50.05, 70], [50, 50.1, 50.05, 70], 0, id="another lidar, and a gap"),
    ],
)
def test_time_goes_on_when_the_clock_is_set_back(stamps_s, times_s, settings):
    timeline = Timeline()
    set_back, found = zip(*[(timeline.add(stamp_s), timeline.time_s) for stamp_s in stamps_s], strict=True)
    assert found == pytest.approx(times_s) and sum(set_back) == settings
