"""What only a stream of scans can tell about its points' times: their scale, their clock, and how fast it turns."""

import re
from collections import deque
from dataclasses import replace
from itertools import pairwise
from statistics import median

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Scan
from tree_perception.sensors.lidar import point_times
from tree_perception.sensors.lidar.scans import SentScan
from tree_perception.settings.input import InputSettings

STAMP_TURNS = {"start": -0.5, "middle": 0.0, "end": 0.5}  # from the middle of the sweep
# The default topics and frames of the drivers that stamp a sweep's start. Velodyne's stamps its last packet.
STAMPS_START = re.compile(r"rslidar|robosense|ouster|\bos\d?_|hesai|pandar|livox", re.IGNORECASE)
RECENT_SCANS, STAMP_JITTER, SHORTEST_SWEEP_S = 12, 0.1, 0.03
SLOWEST_SPIN_S = 0.24  # sensors turn at 5 Hz or more
SWEEP_TOLERANCE = 0.25  # of one duration against another
SCALE_SAMPLES = 2000


class ScanTimer:
    """Mends the points' times, or estimates them for a spinning sensor. Use one for each stream of scans.

    A sweep lasts `input.sweep_s`, or the time between scans if that is clearly shorter. A longer time between them
    says nothing, since scans may have been dropped. `by_rings` admits points that are listed ring by ring.
    """

    def __init__(self, settings: InputSettings, by_rings: bool = True, topic: str = "") -> None:
        self._settings, self._by_rings, self._topic = settings, by_rings, topic
        self._sent_ns: deque[int] = deque(maxlen=RECENT_SCANS)  # of the clouds
        self._swept_ns: deque[int] = deque(maxlen=RECENT_SCANS)  # of the whole sweeps
        self._clock_runs, self._last_start_s = False, np.inf
        self._arrives_early = False
        self._stamp_at = "end"
        self._estimated = self._untimed = self._rescaled = self._strays = 0

    @property
    def sweep_s(self) -> float:
        """How long a sweep is taken to last."""
        given_s, gap_s = self._settings.sweep_s, _usual_gap_s(self._swept_ns)
        return gap_s if gap_s and SHORTEST_SWEEP_S < gap_s < (1 - STAMP_JITTER) * given_s else given_s

    def timed(self, scan: Scan) -> Scan:
        """A cloud that is a whole sweep, with the best times that can be had."""
        return self.estimated(self.mended(scan))

    def mended(self, scan: Scan) -> Scan:
        """`scan` with the driver's times in seconds after its stamp, if they were not."""
        self._sent_ns.append(scan.stamp_ns)
        if not isinstance(scan, SentScan):
            return scan
        self._strays += scan.strays
        if scan.offsets_s is None or scan.clock == "header":
            return scan
        start_s, end_s = scan.extent_s
        if (scale := self._scale(scan.points, scan.offsets_s, end_s - start_s)) != 1:
            self._rescaled += 1
            return replace(scan, offsets_s=scan.offsets_s * np.float32(scale))
        if self._follows_clock(scan, start_s, end_s):
            return replace(scan, offsets_s=scan.offsets_s - np.float32(start_s))
        return scan

    def estimated(self, scan: Scan) -> Scan:
        """A whole sweep with times from azimuth, if it has none and its points go round."""
        self._swept_ns.append(scan.stamp_ns)
        if scan.offsets_s is not None or not self._settings.sweep_s or len(scan.points) < point_times.FEWEST_POINTS:
            return scan
        turns = point_times.turns_in_firing_order(scan.points)
        if turns is None and self._by_rings:
            turns = point_times.turns_in_ring_order(scan.points)
        if turns is None:
            self._untimed += 1
            return scan
        self._estimated += 1
        self._stamp_at = self._moment_of_stamp(scan)
        return replace(scan, offsets_s=(turns - np.float32(STAMP_TURNS[self._stamp_at])) * np.float32(self.sweep_s))

    @property
    def warnings(self) -> list[str]:
        """What had to be assumed so far."""
        warnings, sweep, gap_s = [], f"a sweep of {self.sweep_s:.3g} s", _usual_gap_s(self._swept_ns)
        if self._estimated > 1:
            stamped = f"stamped at its {self._stamp_at} (input.stamp_at)"
            warnings.append(f"The points have no times: estimated from azimuth, for {sweep} {stamped}.")
        if self._rescaled > 1:
            warnings.append(f"The points' times are in no known unit, such as fractions of a turn: scaled to {sweep}.")
        if warnings and gap_s and gap_s > (1 + SWEEP_TOLERANCE) * self.sweep_s:
            warnings.append(f"Scans are {gap_s:.3g} s apart: if that is one sweep, set input.sweep_s to it.")
        if self._untimed > 1:
            warnings.append(
                f"{self._untimed:,} scans were not deskewed: their points have no times, and are not in the order of "
                "a turn. Have the driver send point times, or set input.sweep_s=0 if they are deskewed already."
            )
        if self._strays:
            warnings.append(f"Left out {self._strays:,} points whose times lie outside their sweep.")
        return warnings

    def _moment_of_stamp(self, scan: Scan) -> str:
        """The moment of the sweep that the stamp marks. A cloud cannot arrive before its sweep has ended."""
        if self._settings.stamp_at != "auto":
            return self._settings.stamp_at
        if isinstance(scan, SentScan):
            self._arrives_early |= 0 < (scan.received_ns - scan.stamp_ns) / 1e9 < self.sweep_s / 2
        return "start" if STAMPS_START.search(f"{self._topic} {scan.frame_id}") and not self._arrives_early else "end"

    def _scale(self, points: Floats, offsets_s: Floats, span_s: float) -> float:
        """What turns the times into seconds. A sweep cannot outlast the time between scans, nor take next to none."""
        gap_s, sweep_s = _usual_gap_s(self._sent_ns), self.sweep_s
        too_long = span_s > max(SLOWEST_SPIN_S, (1 + SWEEP_TOLERANCE) * (gap_s or sweep_s))
        if not sweep_s or not (too_long or span_s < min(gap_s or sweep_s, sweep_s) / 6):
            return 1
        sample = np.arange(0, len(points), len(points) // SCALE_SAMPLES | 1)
        turns = point_times.turns_in_firing_order(points[sample[np.argsort(offsets_s[sample])]])
        if turns is None:
            return sweep_s if too_long else 1
        per_turn = span_s / float(np.ptp(turns))
        if abs(per_turn - 1) < 0.05:  # fractions of a turn
            return sweep_s
        return sweep_s / per_turn if too_long or per_turn < SHORTEST_SWEEP_S / 2 else 1

    def _follows_clock(self, scan: SentScan, start_s: float, end_s: float) -> bool:
        """Whether small times are those of a clock that has just started again, as Velodyne's does each hour."""
        span_s, before_s = end_s - start_s, self._last_start_s
        self._last_start_s = np.inf if scan.clock == "own" else start_s
        if scan.clock == "own":
            self._clock_runs = True
        elif start_s < 0 or abs(start_s - before_s) < SWEEP_TOLERANCE * span_s:
            self._clock_runs = False
        elif end_s > (1 + SWEEP_TOLERANCE) * max(span_s, self.sweep_s, _usual_gap_s(self._sent_ns) or SLOWEST_SPIN_S):
            self._clock_runs = True
        return self._clock_runs and start_s > 0


def _usual_gap_s(stamps_ns: deque[int]) -> float | None:
    gaps_ns = [after - before for before, after in pairwise(stamps_ns) if after > before]
    return median(gaps_ns) / 1e9 if gaps_ns else None
