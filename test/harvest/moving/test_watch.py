"""A standing sensor among upright cylinders on level ground, some of which move."""

from itertools import count

import numpy as np
import pytest

from tree_perception.core.motion import Motion
from tree_perception.harvest.moving.watch import LOOK_S, Watch
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.settings import Settings

HEIGHT_M = 3.0
WAYS = np.exp(1j * np.linspace(-1.2, 1.2, 400))
SLOPES = np.tan(np.radians(np.linspace(-30, 10, 32)))


def scan(bodies):
    """`bodies` are of place (x + iy), radius, bottom, top, and perhaps how deep rays get in. A wall stands at 40 m."""
    ranges = np.tile(np.minimum(np.where(SLOPES < 0, HEIGHT_M / -SLOPES, np.inf), 40), (len(WAYS), 1))
    for place, radius_m, bottom_m, top_m, *depth_m in bodies:
        turned = place / WAYS
        to_body = np.where(np.abs(turned.imag) < radius_m, turned.real, np.inf)
        to_body -= np.sqrt(np.maximum(radius_m**2 - turned.imag**2, 0))
        heights = HEIGHT_M + to_body[:, None] * SLOPES
        ends_m = to_body[:, None] + np.random.default_rng(0).exponential(sum(depth_m), ranges.shape)
        ranges = np.where((bottom_m < heights) & (heights < top_m), np.minimum(ranges, ends_m), ranges)
    xy = (ranges * WAYS[:, None]).ravel()
    return Returns(np.column_stack([xy.real, xy.imag, (ranges * SLOPES).ravel(), 0 * xy.real]).astype("f4"), 0.0)


def watched(scene, seconds=4.0):
    """The time of each look at which something was reported, with those things."""
    watch, seen = Watch(Settings(), count(1)), {}
    for time_s in np.arange(0, seconds, LOOK_S).round(2).tolist():
        watch.add(scan(scene(time_s)), Motion(np.eye(3), np.array([0, 0, HEIGHT_M])), time_s, lambda p: p[:, 2] + 3)
        seen |= {time_s: things} if (things := watch.things()) else {}
    return seen


def person(place):
    return place, 0.2, 0.0, 1.75


@pytest.mark.parametrize("velocity", [1.2j, -1.2, 1.2, 0.7j, 3 - 3j], ids=["across", "near", "away", "slow", "running"])
@pytest.mark.parametrize("range_m", [6, 11])
def test_a_person_who_sets_off_is_reported_within_a_second(velocity, range_m):
    seen = watched(lambda time_s: [person(range_m + velocity * max(time_s - 2, 0))], 3.3)
    assert 2 < min(seen) <= 3
    [thing] = seen[min(seen)]
    assert abs(complex(*thing.centre[:2]) - range_m - velocity * (min(seen) - 2)) < 0.35
    assert abs(complex(*thing.velocity[:2]) - velocity) < 0.4 * abs(velocity)


def test_a_person_who_moves_slowly_away_is_reported_in_the_end():
    assert 2 < min(watched(lambda time_s: [person(9 + 0.5 * max(time_s - 2, 0))])) <= 3.6


def test_a_vehicle_is_known_as_it_enters_the_work_zone():
    def forwarder(time_s):
        return [(17 - 1.2 * time_s + 2j + along_m, 1.3, 0.3, 3.6) for along_m in (0, 1.5, 3)]

    seen = watched(forwarder)
    [thing] = seen[3.0]
    assert min(seen) <= 1.4 and thing.size[1] > 2 and thing.size[2] > 3
    assert thing.velocity[:2] == pytest.approx([-1.2, 0], abs=0.3)


def head(place):
    return [(place, 0.45, 0.2, 1.7), (place, 0.1, 1.7, 5.0)]


@pytest.mark.parametrize(
    "scene",
    [
        pytest.param(lambda time_s: head(6 - 2j + 1.2j * time_s), id="the head"),
        pytest.param(lambda time_s: head(6 - 2j + 1.2j * time_s)[: 1 + (time_s < 1.5)], id="its boom hidden"),
        pytest.param(
            lambda time_s: [*head(8 - 2j - time_s), (16 - 2j - time_s, 1.3, 0.0, 3.0)], id="a crown that is towed"
        ),
        pytest.param(lambda time_s: [(13 + 1j * time_s, 0.15, 0.5, 20)], id="a tree carried upright"),
        pytest.param(lambda time_s: [(8 + 0.15j * np.sin(3 * time_s), 0.5, 0, 1.6)], id="a swaying bush"),
        pytest.param(lambda time_s: [*head(6 - 2j + 1j * time_s), (8.2, 1.2, 0, 1.5)], id="a shadow on a bush"),
        pytest.param(lambda time_s: [(7 + 1.5j * time_s, 0.3, 0, 0.6)], id="a log on the ground"),
    ],
)
def test_the_work_and_the_wind_raise_no_alarm(scene):
    assert not watched(scene)


@pytest.mark.parametrize("fell", [True, False])
def test_what_comes_towards_the_head_is_a_crown_only_where_a_tree_has_fallen(fell):
    def scene(time_s):
        sinking_m = max(5.0 * (2.4 - time_s), 0.0)
        crown = (13 + 2j - 1.2 * max(time_s - 3, 0), 0.8, sinking_m, sinking_m + 1.8)
        return [*head(5 + 2j - 0.8j * max(2 - time_s, 0)), *[crown] * (fell or time_s > 2.9)]

    assert bool(watched(scene, 5.0)) != fell


@pytest.mark.parametrize("fell", [True, False])
def test_a_crown_is_known_by_its_landing_where_the_fall_was_above_the_view(fell):
    def scene(time_s):
        sinking_m = 2.4 * (time_s < 2.3)
        crown = (7 + 3j + 1.2j * max(time_s - 2.4, 0), 0.7, sinking_m, sinking_m + 1.5)
        return [crown] * (time_s > (1.9 if fell else 2.3))

    assert bool(watched(scene)) != fell


@pytest.mark.parametrize(("depth_m", "is_reported"), [(0.03, True), (0.4, False)], ids=["a coat", "foliage"])
def test_a_crown_whose_fall_was_not_seen_is_known_by_its_depth(depth_m, is_reported):
    assert bool(watched(lambda time_s: [(7 + 1.2j * time_s, 0.7, 0.0, 1.8, depth_m)])) == is_reported


def test_a_car_is_reported_though_its_side_is_seen_at_a_slant():
    assert watched(lambda time_s: [(6 + time_s + 1.5j + along_m, 0.8, 0.2, 1.6) for along_m in np.arange(0, 3, 0.2)])


def test_a_boom_beside_the_lidar_is_no_person():
    assert not watched(lambda time_s: [(2 + 0.6j * (time_s - 2), 0.3, 1.8, 2.28)])


def test_an_alarm_ends_though_returns_flicker_where_the_thing_stopped():
    def scene(time_s):
        return [person(8 + 1.2j * min(time_s, 2))] * (time_s < 2 or round(time_s / LOOK_S) % 3 == 0)

    assert 1.5 < max(watched(scene, 9.0)) < 6.5
