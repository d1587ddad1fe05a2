"""What a driver has done to one lidar's clouds: moved them to a vehicle's frame, deskewed them, or mixed in another's.

All that rests on rays, from diameters to fellings, needs their origin. So the pipeline gets each scan from here, in the
lidar's own frame, or not at all. A look at a cloud takes milliseconds, so it is taken when something may have changed.
"""

import math
from collections import deque
from dataclasses import replace
from itertools import product

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.poses import apply, inverse, transform
from tree_perception.core.records import Scan
from tree_perception.sensors.lidar.frames import ADVICE, FIXED, ON_VEHICLE
from tree_perception.sensors.lidar.origins import Origin, find_origins, ring_share
from tree_perception.sensors.rig.mounts import Mounts
from tree_perception.settings.input import InputSettings

_SOON, _SELDOM = 8, 100  # scans between two looks
_LATER = 3  # at first, the next look comes after so many times the scans up to the last one
_OTHER_SIZE = 1.25  # a cloud that is so much larger or smaller than the last one looked at is looked at soon
_LEAST_POINTS = 1000
_IN_HOUSING_M = 0.4  # a lidar's lasers may sit so far from its own frame's origin
_LEAST_MOUNT_M, _MOUNT_SHARE, _MOST_MISS_M = 0.1, 0.15, 0.25  # a published mount fits to this share of its length
_MOVED_M, _SAME_MOMENT_M, _TWO_LIDARS_M = 0.3, 0.02, 0.5
_MOVING_M_S = 0.15
_ON_RINGS = 0.3  # share of the points; a tenth lie on them by chance
_FIRST_SCANS, _SURE = 40, 3  # mixed clouds are an error if they begin so early; so many in a row leave no doubt
_VIEW_POINTS, _VIEW_SECTORS, _UNLIKE, _LEAST_UNLIKE = 2000, 12, 3.0, 0.1

_OWN_TOPICS = (
    "A felling needs rays whose origin is known, so such clouds are not used. Give each lidar a topic and a frame of "
    "its own, and choose the main one with --topic or by remapping velodyne_points."
)
_MERGED = f"The clouds are merged from more than one lidar. {_OWN_TOPICS}"
_IN_TURN = f"The clouds of more than one lidar take turns on one topic, with one frame. {_OWN_TOPICS}"
_DESKEWED = "The clouds of {!r} are deskewed already, so their points' times are not used."
_OFF_LIDAR = "The clouds' frame {!r} is not the lidar's, which is at {} m in it. Poses are the lidar's."
_NO_ORIGIN = (
    "The clouds' frame {!r} is on the vehicle, and neither they nor /tf_static show where the lidar is. Stems are "
    f"missed, diameters and free cells are doubtful, and no felling is reported. {ADVICE}"
)


class ScanSource:
    """Use one for each lidar."""

    def __init__(self, settings: InputSettings, mounts: Mounts) -> None:
        self._mounts, self._declared = mounts, not settings.sweep_s
        self._begin("")

    def _begin(self, frame: str) -> None:
        self.cloud_from_lidar: Floats | None = None  # None while the clouds are in the lidar's own frame
        self.refusal = ""  # why the last scan was emptied
        self._frame, self._seat = frame, ""
        self._found = self._wanders = False  # the origin; and it moves in the clouds' frame, as on a cab that slews
        self._deskewed: bool | None = None  # unknown until the lidar has moved
        self._moment_s = 0.0  # after the stamp, to which the clouds are deskewed
        self._views: deque[Floats] = deque(maxlen=_SOON)
        self._scans = self._refused = self._clean = self._size = 0  # `_clean` counts looks in a row
        self._since, self._wait = _SELDOM, _SOON  # scans since the last look; and to the next while in doubt

    def own(self, scan: Scan, speed_m_s: float = 0.0) -> Scan:
        """The scan as its lidar took it, which was last known to move so fast. It is empty if there is a `refusal`.

        Raises InputError if the clouds are mixed from the start.
        """
        if scan.frame_id != self._frame and len(scan.points):
            self._mounts.unseat(scan.lidar)
            self._begin(scan.frame_id)
        if len(scan.points) >= _LEAST_POINTS and not FIXED.fullmatch(scan.frame_id):
            self._scans, self._since = self._scans + 1, self._since + 1
            self._views.append(scan.points[:: len(scan.points) // _VIEW_POINTS | 1])
            if self._is_due(len(scan.points), speed_m_s):
                self._look(scan, speed_m_s)
        if self.refusal:
            return self._refuse(scan)
        self._refused = 0
        if self._deskewed or self._declared:
            offsets_s = np.full(len(scan.points), self._moment_s, np.float32) if self._moment_s else None
            scan = replace(scan, offsets_s=offsets_s)
        if self.cloud_from_lidar is None:
            return scan
        points = apply(inverse(self.cloud_from_lidar).astype(np.float32), scan.points)
        return replace(scan, points=points, frame_id=self._seat)

    def as_sent(self, points: Floats) -> Floats:
        """Points of the last scan, back in the frame in which it came."""
        return points if self.cloud_from_lidar is None else apply(self.cloud_from_lidar.astype(np.float32), points)

    def on_chassis(self, base_frame: str) -> Floats | None:
        """The lidar's mount, if its clouds come in the chassis' frame: in `base_frame`, or in one that it slews in."""
        return self.cloud_from_lidar if self._wanders or self._frame.lstrip("/") == base_frame != "" else None

    @property
    def knows_origin(self) -> bool:
        """Whether the rays' origin was found, or nothing says that it is not the frame's."""
        return self._found or not ON_VEHICLE.fullmatch(self._frame)

    @property
    def warnings(self) -> list[str]:
        """What has been made up for, and what could not be."""
        if self.refusal:
            return [self.refusal]
        warnings = [] if self.knows_origin else [_NO_ORIGIN.format(self._frame)]
        if self.cloud_from_lidar is not None:
            place = ", ".join(f"{metres:.2f}" for metres in self.cloud_from_lidar[:3, 3].round(2) + 0.0)
            warnings.append(_OFF_LIDAR.format(self._frame, place))
        if self._deskewed and not self._declared:
            warnings.append(_DESKEWED.format(self._frame))
        return warnings

    def _is_due(self, size: int, speed_m_s: float) -> bool:
        if self.refusal or self._wanders or self._since >= _SELDOM:
            return True
        if self._since >= max(_SOON, _LATER * (self._scans - self._since)):
            return True
        in_doubt = not self._found or (self._deskewed is None and speed_m_s > 2 * _MOVING_M_S)
        resized = not self._size / _OTHER_SIZE < size < self._size * _OTHER_SIZE
        may_slew = self.cloud_from_lidar is not None
        return self._since >= _SOON and (resized or may_slew or (in_doubt and self._since >= self._wait))

    def _look(self, scan: Scan, speed_m_s: float) -> None:
        self._since, self._size = 0, len(scan.points)
        mounts = [np.eye(4), *self._mounts.around(scan.frame_id)]
        origins = find_origins(scan.points, scan.offsets_s)
        if not origins or scan.offsets_s is None:
            self._wait = min(2 * self._wait, _SELDOM)
        elif (sweeping_m_s := math.hypot(*origins[0].velocity)) > _MOVING_M_S:
            self._deskewed = True
        elif speed_m_s > max(2 * _MOVING_M_S, 3 * sweeping_m_s):
            self._deskewed = None if self._deskewed else False  # the machine may have stopped this instant
        origins = origins or _by_rings(scan.points, mounts)
        if len(origins) > 1 and math.dist(origins[0].place, origins[1].place) > _TWO_LIDARS_M:
            self.refusal, self._clean = _MERGED, 0
        elif _take_turns(self._views):
            self.refusal, self._clean = _IN_TURN, 0
        else:
            self._clean += 1
            self.refusal = self.refusal if self._clean < _SURE else ""
        if origins and not self.refusal:
            self._follow(scan, origins[0], mounts)

    def _follow(self, scan: Scan, origin: Origin, mounts: list[Floats]) -> None:
        """Take the lidar to be at `origin`: on the published mount that lies there, if there is one."""
        moments_s = [0.0]
        if scan.offsets_s is not None and math.hypot(*origin.velocity) > _MOVING_M_S:
            moments_s += np.linspace(*scan.extent_s, 3).tolist()

        def miss_m(choice: tuple[float, Floats]) -> float:
            moment_s, mount = choice
            return math.dist(origin.place + moment_s * origin.velocity, mount[:3, 3]) + _SAME_MOMENT_M * bool(moment_s)

        moment_s, mount = nearest = min(product(moments_s, mounts), key=miss_m)
        length_m = math.hypot(*mount[:3, 3])
        if length_m < _LEAST_MOUNT_M and miss_m(nearest) < _IN_HOUSING_M:
            mount = np.eye(4)
        elif miss_m(nearest) > min(_MOUNT_SHARE * length_m, _MOST_MISS_M):
            moment_s, off_m = 0.0, math.hypot(*origin.place)
            mount = transform(np.eye(3), origin.place) if off_m > _IN_HOUSING_M else np.eye(4)
        self._moment_s = moment_s if len(moments_s) > 1 else self._moment_s
        before = np.eye(4) if self.cloud_from_lidar is None else self.cloud_from_lidar
        if self._found and not self._wanders and math.dist(origin.place, before[:3, 3]) > _IN_HOUSING_M:
            self._wanders = math.dist(mount[:3, 3], before[:3, 3]) > _MOVED_M
        if self._wanders:
            mount = transform(before[:3, :3], origin.place)
        if self._wanders or (not self._found and mount[:3, 3].any()):
            self.cloud_from_lidar, self._seat = mount, self._mounts.seat(scan.lidar, scan.frame_id, mount)
        self._found = True

    def _refuse(self, scan: Scan) -> Scan:
        self._refused += 1
        if self._refused >= _SURE and not self._clean and self._scans - self._refused < _FIRST_SCANS and not scan.lidar:
            raise InputError(self.refusal)
        return replace(scan, points=scan.points[:0], offsets_s=None, frame_id=self._seat or scan.frame_id)


def _by_rings(points: Floats, mounts: list[Floats]) -> list[Origin]:
    """For a cloud without its order: the mount on whose rings it lies best, and any other that is not above that."""
    shares = [ring_share(points, mount) for mount in mounts]
    places = [mounts[n][:3, 3] for n in np.argsort(shares)[::-1] if shares[n] > _ON_RINGS]
    others = [place for place in places[1:] if math.dist(place[:2], places[0][:2]) > _TWO_LIDARS_M]
    return [Origin(place, np.zeros(3)) for place in places[:1] + others[:1]]


def _take_turns(views: deque[Floats]) -> bool:
    """Whether, time and again, a cloud is unlike the ones before and after it, which are alike."""
    if len(views) < _SOON:
        return False
    outlines = np.array([_outline(view) for view in views])
    steps, skips = (abs(outlines[gap:] - outlines[:-gap]).mean(axis=1) for gap in (1, 2))
    return int((np.minimum(steps[1:], steps[:-1]) > np.maximum(_UNLIKE * skips, _LEAST_UNLIKE)).sum()) >= 2


def _outline(points: Floats) -> Floats:
    """The mean logarithm of the range in each direction. It fades where few points are, as at the edge of a view."""
    sectors = ((np.arctan2(points[:, 1], points[:, 0]) / math.tau + 0.5) * _VIEW_SECTORS).astype(int) % _VIEW_SECTORS
    logs = np.log1p(np.linalg.norm(points, axis=1))
    counts = np.bincount(sectors, minlength=_VIEW_SECTORS)
    return np.bincount(sectors, logs, _VIEW_SECTORS) / (counts + counts.mean() / 4)
