"""The frames of a stream of clouds: one sensor's to follow, and whether it is a sensor's at all."""

import re
from collections import Counter, deque

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.records import Grids, Scan

FIXED = re.compile(r"(.*[/_])?(odom|map|world|earth|utm|enu|camera_init)(_frame|_combined)?", re.IGNORECASE)
ON_VEHICLE = re.compile(r"(.*[/_])?(base_link|base_footprint|(vehicle|chassis|cab|cabin)(_link)?)|base", re.IGNORECASE)
ADVICE = "Use the topic that has the driver's own clouds, in the lidar's frame."
SILENCE_NS = 5 * 10**8  # of the frame that is followed, after which another takes over
MOST_FRAMES, MOST_MISSED, MOST_CENTRES, CENTRE_SAMPLES = 10, 20, 10_000, 300
TRAVEL_IF_NAMED_M, TRAVEL_M = 1.0, 5.0  # of the clouds' centre; a crane alone can move it a little
STILL_SHARE = 0.2  # of that travel
STILL_TURN = np.radians(10)
LOWEST_MOUNT_M = 0.15


class FrameWatch:
    """Follows the frame `wanted`, or else the first that comes."""

    def __init__(self, wanted: str) -> None:
        self._wanted = self._frame = wanted.lstrip("/")
        self._stamp_ns: int | None = None
        self._left: deque[str] = deque(maxlen=MOST_FRAMES)  # two sensors whose clocks differ must not take turns
        self._silent = 0  # clouds of other frames since the last of this one
        self._centres: deque[Floats] = deque(maxlen=MOST_CENTRES)
        self.others: Counter[str] = Counter()  # clouds passed over, by frame

    def admits(self, scan: Scan) -> bool:
        """Whether the cloud is of the sensor that is followed."""
        frame = scan.frame_id.lstrip("/")
        if not len(scan.points):
            return True
        heard = self._stamp_ns is not None and abs(scan.stamp_ns - self._stamp_ns) < SILENCE_NS
        if frame != self._frame and (self._wanted or heard or (frame in self._left and self._silent < MOST_MISSED)):
            self._silent += 1
            if frame in self.others or len(self.others) < MOST_FRAMES:
                self.others[frame] += 1
            return False
        if frame != self._frame and self._stamp_ns is not None:
            self._left.append(self._frame)
        self._frame, self._stamp_ns, self._silent = frame, scan.stamp_ns, 0
        return True

    def note(self, sweep: Scan) -> None:
        """Remember where a whole sweep lay in its frame."""
        if len(sweep.points):
            sample = np.sort(sweep.points[:: len(sweep.points) // CENTRE_SAMPLES | 1].T)
            self._centres.append(sample[:, sample.shape[1] // 2].copy())

    @property
    def warnings(self) -> list[str]:
        """What the frames' names give cause to doubt."""
        warnings = []
        if self.others:
            warnings.append(
                f"The topic has clouds of several frames: followed {self._frame!r} and left out "
                f"{self.others.total():,} of {', '.join(map(repr, self.others))}. "
                "Choose with input.frame, or give each lidar its own topic."
            )
        if not self._wanted and FIXED.fullmatch(self._frame):
            warnings.append(
                f"The clouds' frame {self._frame!r} sounds like a fixed frame. If they are registered already, the "
                f"path and all that rests on rays are wrong. {ADVICE}"
            )
        return warnings

    def judge(self, trajectory: Floats, grids: Grids | None) -> list[str]:
        """What the tracked path shows of the frame. Raises InputError if the clouds were registered already."""
        if self._wanted or not len(trajectory) or not self._centres:
            return []
        travel_m, path_m = _extent(np.array(self._centres)), _extent(trajectory[:, 1:4])
        turned = abs(trajectory[:, 4:] @ trajectory[0, 4:]).min() < np.cos(STILL_TURN / 2)  # a slew moves the view too
        named = bool(FIXED.fullmatch(self._frame))
        if travel_m > (TRAVEL_IF_NAMED_M if named else TRAVEL_M) and path_m < STILL_SHARE * travel_m and not turned:
            cause = f"are registered in a fixed frame: the view moves by {travel_m:.1f} m, yet the trees stand still"
            if named:
                raise InputError(f"the clouds {cause}. {ADVICE} Or insist, with --set input.frame={self._frame}")
            return [f"It seems that the clouds {cause}. {ADVICE}"]
        on_ground = grids is not None and abs(_height_m(trajectory, grids)) < LOWEST_MOUNT_M
        if not on_ground or self.warnings or ON_VEHICLE.fullmatch(self._frame):
            return []
        return [
            f"The clouds' frame {self._frame!r} lies on the ground, and they do not show where the lidar is. Stems "
            f"are missed, and diameters, fellings and free cells are doubtful. {ADVICE}"
        ]


def _extent(places: Floats) -> float:
    return float(np.linalg.norm(np.ptp(np.quantile(places, [0.05, 0.95], axis=0), axis=0)))


def _height_m(trajectory: Floats, grids: Grids) -> float:
    """The path's usual height above the ground; NaN if none is known under it."""
    columns, rows = np.floor((trajectory[:, 1:3] - grids.origin) / grids.cell_m).astype(int).T
    inside = (rows >= 0) & (rows < grids.elevation_m.shape[0]) & (columns >= 0) & (columns < grids.elevation_m.shape[1])
    heights = trajectory[inside, 3] - grids.elevation_m[rows[inside], columns[inside]]
    return float(np.nanmedian(heights)) if np.isfinite(heights).any() else np.nan
