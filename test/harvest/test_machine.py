"""The chassis and the slewing axis, from poses that are known by construction."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tree_perception.core.geometry.poses import transform
from tree_perception.core.motion import Motion
from tree_perception.harvest.machine import Chassis
from tree_perception.harvest.slewing import SlewingAxis
from tree_perception.mapping.keyframe import ScanPose
from tree_perception.mapping.pose_graph import PoseGraph
from tree_perception.settings.drive import MachineSettings


def leg(seconds, speed=0.0, steer=0.0, slew=0.0):
    """Rows of m/s, and of degrees a second for the chassis and for the boom."""
    return np.tile([speed, steer, slew], (round(10 * seconds), 1))


def follow(*legs, arm=(3.5, 0.4, 1.0), mount_deg=(0, 0), tf=False, seed=0, **settings):
    """The model after the drive, its axis, and the true place of the chassis at each scan."""
    speed, steer, slew = np.vstack(legs).T / 10
    headings, slews, rng = np.radians(np.cumsum(steer)), np.radians(np.cumsum(slew)), np.random.default_rng(seed)
    way = np.cumsum(speed * np.exp(1j * headings))
    graph, machine = PoseGraph(), MachineSettings(**settings)
    graph.add_node(np.zeros(3), None)
    axis = SlewingAxis(machine.slewing_axis)
    chassis = Chassis(machine, graph, axis)
    for number, (place, heading, slewed) in enumerate(zip(way, headings, slews, strict=True)):
        boom = Rotation.from_euler("Z", slewed)
        mount = transform((boom * Rotation.from_euler("ZY", mount_deg, degrees=True)).as_matrix(), boom.apply(arm))
        pose = transform(Rotation.from_euler("Z", heading).as_matrix(), np.array([place.real, place.imag, 0])) @ mount
        sway = Rotation.from_rotvec(rng.normal(0, 0.001, 3)).as_matrix()
        motion = Motion(sway @ pose[:3, :3], pose[:3, 3] + rng.normal(0, 0.005, 3))
        chassis.add(ScanPose(1, number / 10, 0.0, motion, 0.1, chassis_from_sensor=mount if tf else None))
    return chassis, axis, np.column_stack([way.real, way.imag])


@pytest.mark.parametrize("seed", range(6))
def test_the_trail_is_that_of_the_chassis_wherever_the_lidar_sits_on_the_boom(seed):
    rng = np.random.default_rng(seed)
    arm, mount_deg = rng.uniform([0, -1, 0], [4, 1, 2]), rng.uniform([-180, -30], [180, 30])
    legs = leg(10, 1), leg(3, slew=25), leg(5, slew=-25), leg(2, slew=25), leg(6, 1), leg(3, slew=30)
    chassis, _, way = follow(*legs, arm=arm, mount_deg=mount_deg, seed=seed)
    trail, machine = chassis.trail(), chassis.machine()
    assert np.abs(trail[:, 1]).max() < 0.2 and trail[0] == pytest.approx(way[0], abs=0.2)
    assert machine.position == pytest.approx(way[-1], abs=0.2) and machine.heading_rad == pytest.approx(0, abs=0.03)
    assert machine.crane_foot[:2] == pytest.approx(way[-1], abs=0.1)


def test_a_machine_that_only_slews_has_not_driven():
    chassis, _, _ = follow(leg(6, slew=25), leg(10, slew=-25))
    assert np.abs(chassis.trail()).max() < 0.2 and not chassis.machine().knows_heading


def test_bends_that_are_driven_are_not_taken_for_slewing():
    assert follow(leg(20, 1.5, steer=12), arm=(0, 0, 1))[1].in_sensor is None
    assert follow(leg(4, 1, steer=25), leg(4, 1, steer=-25), arm=(0, 0, 1))[1].in_sensor is None


def test_reversing_does_not_turn_the_chassis_round():
    machine = follow(leg(15, 1), leg(12, -1))[0].machine()
    assert machine.knows_heading and machine.heading_rad == pytest.approx(0, abs=0.03)


def test_the_settings_give_the_axis_and_the_foot_before_any_slewing():
    chassis, _, way = follow(leg(8, 1), slewing_axis=(-3.5, -0.4, 0), crane_foot=(1.5, -0.5))
    assert chassis.machine().position == pytest.approx(way[-1], abs=0.03)
    assert chassis.machine().crane_foot[:2] == pytest.approx(way[-1] + [1.5, -0.5], abs=0.05)


def test_tf_gives_the_chassis_and_its_heading_at_once():
    chassis, _, way = follow(leg(2, 1, steer=10, slew=-30), mount_deg=(90, 10), tf=True)
    machine = chassis.machine()
    assert machine.knows_heading and np.degrees(machine.heading_rad) == pytest.approx(20, abs=0.5)
    assert chassis.trail()[[0, -1]] == pytest.approx(way[[0, -1]], abs=0.03)


def test_a_machine_that_first_backs_up_finds_its_front():
    machine = follow(leg(6, -1), leg(20, 1), mount_deg=(150, 0))[0].machine()
    assert machine.heading_rad == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize("tf", [False, True])
def test_slewing_while_driving_does_not_move_the_axis(tf):
    legs = [leg(3, slew=25), leg(3, 1, slew=-25), leg(4, 1), leg(3, slew=-25), leg(3, 1, slew=25)]
    assert follow(*legs, *legs, tf=tf)[1].in_sensor == pytest.approx([-3.5, -0.4, 0], abs=0.1)


def test_a_saved_axis_serves_until_the_lidar_has_slewed_and_a_given_one_wins():
    axis, given = SlewingAxis(), SlewingAxis((1, 0, 0))
    for damaged in (None, "x", [1, 2], [99, 0, 0], [np.nan] * 3):
        axis.resume(damaged)
    assert axis.in_sensor is None
    for each in (axis, given):
        each.resume(follow(leg(3, slew=25))[1].saved())
    assert axis.in_sensor == pytest.approx([-3.5, -0.4, 0], abs=0.1) and given.in_sensor.tolist() == [1, 0, 0]


def test_driving_on_with_the_boom_slewed_to_the_rear_does_not_turn_the_chassis_round():
    machine = follow(leg(10, 1), leg(6, slew=30), leg(3, 1), slewing_axis=(-3.5, -0.4, 0))[0].machine()
    assert machine.heading_rad == pytest.approx(0, abs=0.03)
