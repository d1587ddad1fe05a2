"""Tracks each scan with the IMU while the lidar bears it out, and sets it aside while not."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import transform, vector_from_rotation
from tree_perception.core.motion import Motion, widened
from tree_perception.core.readings import GRAVITY_M_S2, ImuSample, SensorStatus, Vertical
from tree_perception.odometry.inertial.alignment import TurnHistory
from tree_perception.odometry.inertial.filter import GRAVITY, Estimate, first_estimate
from tree_perception.odometry.inertial.prediction import Prediction, first_sweep, predict
from tree_perception.odometry.records import Fit
from tree_perception.odometry.surface_tracker import SurfaceTracker
from tree_perception.sensors.imu.samples import FORCE, ImuSamples, Noise
from tree_perception.sensors.imu.strapdown import ImuState
from tree_perception.sensors.lidar.sweep import Returns
from tree_perception.sensors.rig.mounts import Mounts, mount_numbers
from tree_perception.settings import Settings

_GIVEN_MOUNT, _FOUND_MOUNT = (0.03, math.radians(1)), (0.5, math.radians(2))  # deviations, in m and rad
_SAME_MOUNT_RAD = math.radians(8)
_UPRIGHT_RAD = math.radians(45)  # within which the first forces must point up
_UNAIDED = (0.005, 0.002, 0.2)  # m, rad and m/s by which a pose without the IMU may be off, as the cab shakes
_LONGEST_S = 1.5  # that the IMU alone carries the pose
_DISAGREES = 60.0  # squared deviations of a pose, where 6 are usual
_STRIKES, _FORGIVEN = 2.5, 0.95  # disagreements that set it aside, and what is left of each after a scan
_ADAPTING, _MOST_DOUBT = 0.02, 30.0  # the IMU's noise is taken for up to so much larger, if that is what the lidar says
_JUDGE_EVERY, _FIRST_WAIT, _LONGEST_WAIT = 20, 10, 1200  # scans
_REPORT_EVERY = 5  # scans, after which what has been learnt is put into figures again
_PROOF = 20  # scans in agreement, before it may level the map
_SILENT_SCANS, _LONGEST_UNUSED = 5, 300  # without it, after which that is reported; and odom may have tilted

_NO_GRAVITY = "The IMU is not used: its acceleration holds no gravity, in m/s² or in g."
_NO_MOUNT = "The IMU is not used yet: its mount is not given, and is sought as the machine moves."
_OTHER_CLOCK = "The IMU is not used: its stamps miss the sweeps. Is it silent, below 25 Hz, or on another clock?"
_SET_ASIDE = "The IMU disagrees with the lidar, and is set aside. Check its mount, its clock and its units."
_OTHER_MOUNT = "The IMU's mount is wrong: the one that its turns show is used instead."


@dataclass(frozen=True)
class Aided:
    """A scan that was tracked with the IMU."""

    fit: Fit
    returns: Returns  # without the shaking within the sweep
    pose: Floats  # (4, 4) of its lidar at its stamp
    first_pose: Floats | None  # of the scan before it, if that was the first


class ImuAid:
    """`predict` and `correct` each scan; and `watch` each that the lidar had to track alone."""

    def __init__(self, settings: Settings, mounts: Mounts) -> None:
        self._force_bias, self._mounts = settings.sensors.imu_bias_m_s2, mounts
        self._samples, self._history, self._frame = ImuSamples(), TurnHistory(), ""
        self._estimate: Estimate | None = None
        self._prediction: Prediction | None = None
        self._first_pose: Floats | None = None
        self._running = self._tried = self._objected = False
        self._strikes, self._doubt, self._wait, self._until_search = 0.0, 1.0, _FIRST_WAIT, _FIRST_WAIT
        self._scans = self._agreed = self._used = self._unused = 0
        self._problem = self._note = ""
        self._learnt: dict[str, object] = {}

    @property
    def state(self) -> ImuState | None:
        """As of the last scan, if that was tracked with the IMU."""
        return self._estimate.state if self._estimate and self._running else None

    def add(self, sample: ImuSample) -> None:
        """Take a sample."""
        self._samples.add(sample)
        self._frame = sample.frame_id

    def predict(
        self, tracker: SurfaceTracker, returns: Returns, time_s: float, after_s: float, mount: Floats
    ) -> Prediction | None:
        """For the sweep of a lidar at `mount`, whose middle is at `time_s`. None leaves it to the lidar alone."""
        if self._scans % _JUDGE_EVERY == 0 or self._scans < _JUDGE_EVERY:
            self._samples.judge()
        self._scans, self._objected, self._prediction = self._scans + 1, False, None
        if (turn := tracker.take_righting()) is not None and self._estimate:
            self._estimate = self._estimate.turned(turn)
        if not (estimate := self._estimate or self._as_mounted(tracker.motion, mount, time_s)):
            return None
        noise = Noise(self._samples.noise.rate * self._doubt, self._samples.noise.force * self._doubt)
        if tracker.first:
            started = first_sweep(estimate, self._samples, noise, tracker, returns, time_s, after_s, mount)
            estimate, self._first_pose = started or (None, None)
        else:
            estimate, self._first_pose = self._resumed(estimate, tracker, time_s - after_s, mount), None
        self._prediction = predict(estimate, self._samples, noise, returns, time_s, mount) if estimate else None
        self._problem = _SET_ASIDE if self._prediction else _OTHER_CLOCK
        return self._prediction

    def correct(self, fit: Fit | None) -> Aided | None:
        """Weigh the predicted sweep's fit against the IMU. None if there is none, or if they disagree."""
        prediction, self._objected = self._prediction, True
        if not (prediction and fit):
            return None
        estimate, motion, surprise = prediction.corrected(fit.motion, fit.on_walls)
        if not surprise < _DISAGREES or self._doubt > _MOST_DOUBT:
            return None
        self._doubt = max(self._doubt * math.exp(_ADAPTING * (surprise / 6 - 1)), 1.0)
        self._estimate, self._running, self._strikes = estimate, True, self._strikes * _FORGIVEN
        self._used, self._agreed, self._unused, self._objected = self._used + 1, self._agreed + 1, 0, False
        fit = replace(fit, motion=motion, registered=fit.motion, curve_rad_m=estimate.proven_curve_rad_m)
        return Aided(fit, prediction.returns, motion.pose() @ prediction.to_stamp, self._first_pose)

    def watch(self, time_s: float, main: Motion, from_main: bool) -> None:
        """Take the main lidar's motion at a sweep that was tracked without the IMU."""
        self._running, self._unused = False, self._unused + 1
        if self._objected:
            self._objected, self._strikes, self._agreed = False, self._strikes + 1, 0
        if self._estimate and (self._strikes > _STRIKES or self._doubt > _MOST_DOUBT):
            self._estimate, self._problem = None, _SET_ASIDE
            self._until_search, self._wait = self._wait, min(2 * self._wait, _LONGEST_WAIT)
        if self._estimate and self._unused == _LONGEST_UNUSED:
            self._estimate = self._estimate.unlevelled()
        if from_main and math.isfinite(self._samples.latest_s):
            self._history.add(time_s, main.rotation, self._samples.latest_s)
            self._until_search -= self._estimate is None or self._unused > _FIRST_WAIT
        if self._until_search <= 0:
            self._until_search = _FIRST_WAIT
            self._search()

    def interrupt(self) -> None:
        """Odometry has started anew."""
        self._running, self._objected, self._estimate = False, False, self._estimate and self._estimate.unlevelled()
        self._history.clear()

    def vertical(self) -> Vertical | None:
        """Up in odom, while the IMU is in use and has proved itself."""
        proved = self._agreed >= _PROOF and self._doubt < _MOST_DOUBT / 4
        if not (self._running and proved and (estimate := self._estimate)):
            return None
        gravity, variances = estimate.state.gravity, estimate.covariance[GRAVITY, GRAVITY].diagonal()
        return Vertical(-gravity / np.linalg.norm(gravity), math.sqrt(variances[:2].mean()) / GRAVITY_M_S2)

    def status(self) -> SensorStatus:
        """Whether it is in use, and what has been learnt about it."""
        if not (self._estimate and self._used):
            self._learnt = {}
        elif not self._learnt or self._used % _REPORT_EVERY == 0:
            self._learnt = self._learnt_by(self._estimate)
        problem = self._problem if self._unused > _SILENT_SCANS else ""
        return SensorStatus("imu", problem, {"scans_used": self._used} | self._learnt, self._note)

    def _learnt_by(self, estimate: Estimate) -> dict[str, object]:
        state = estimate.state
        return {
            "acceleration_unit": "m/s2" if self._samples.force_unit == 1 else "g",
            "angular_velocity_unit": "rad/s" if self._samples.rate_unit == 1 else "deg/s",
            "clock_offset_s": round(state.clock_offset_s, 4),
            "gyroscope_bias_rad_s": state.rate_bias.round(5).tolist(),
            "accelerometer_bias_m_s2": state.force_bias.round(3).tolist(),
            "pitch_drift_deg_m": round(math.degrees(estimate.curve_rad_m), 4),
            "mount": mount_numbers(np.linalg.inv(state.imu_from_main)),
        }

    def _as_mounted(self, lidar: Motion, mount: Floats, time_s: float) -> Estimate | None:
        """Once: trust the published mount and the stamps, if gravity points the right way by them."""
        if math.isnan(self._samples.force_unit):
            self._problem = _NO_GRAVITY
        elif not self._tried:
            samples, main_from_imu = self._samples.around(time_s, 1.0, 1.0), self._mounts.main_from(self._frame)
            self._problem = _NO_MOUNT if main_from_imu is None else _OTHER_CLOCK
            if main_from_imu is not None and len(samples) > 1:
                force = lidar.rotation @ mount[:3, :3].T @ main_from_imu[:3, :3] @ samples[:, FORCE].mean(axis=0)
                self._tried, self._problem = True, _SET_ASIDE
                if force[2] > math.cos(_UPRIGHT_RAD) * np.linalg.norm(force):
                    self._estimate = first_estimate(main_from_imu, 0.0, self._force_bias, *_GIVEN_MOUNT)
        return self._estimate

    def _search(self) -> None:
        """Begin anew, if some offset of its clock and some turn of its mount make the IMU agree."""
        if math.isnan(self._samples.force_unit) or not (found := self._history.align(self._samples)):
            return
        self._samples.settle_rate_unit(found.rate_unit)
        given, self._note = self._mounts.main_from(self._frame), ""
        mount, sigmas = transform(found.main_from_imu, np.zeros(3) if given is None else given[:3, 3]), _FOUND_MOUNT
        if given is not None and math.hypot(*vector_from_rotation(given.T @ mount)) < _SAME_MOUNT_RAD:
            mount, sigmas = given, _GIVEN_MOUNT
        elif given is not None:
            self._note = _OTHER_MOUNT
        self._estimate = first_estimate(mount, found.clock_offset_s, self._force_bias, *sigmas)
        self._tried, self._strikes, self._doubt, self._until_search = True, 0.0, 1.0, self._wait

    def _resumed(self, estimate: Estimate, tracker: SurfaceTracker, last_s: float, mount: Floats) -> Estimate:
        """The estimate as of the last sweep with a pose."""
        if self._running and abs(last_s + estimate.state.clock_offset_s - estimate.state.time_s) < _LONGEST_S:
            return estimate
        return estimate.placed(widened(tracker.motion, *_UNAIDED), mount, last_s)
