"""Sweeps that come in several clouds: as sectors or packets one after another, or with second returns apart."""

from dataclasses import dataclass, replace

import numpy as np

from tree_perception.core.records import Scan

LONGEST_PART = 0.6  # of a sweep
LONGEST_BURST_S = 0.035  # a cloud that took less shows too little to track, wherever it looks
LEAST_FOCUS = 0.3  # the length of a sector's mean direction; that of half a turn is 0.64
SECOND_RETURN_SHARE = 0.7  # of the first returns, at most
MOST_PARTS = 2000  # more than a sweep has packets
BEARING_SAMPLES = 200


@dataclass(frozen=True)
class _Part:
    scan: Scan
    middle_ns: int
    span_s: float | None  # None without point times

    def seconds_to(self, other: "_Part") -> float:
        return (other.middle_ns - self.middle_ns) / 1e9

    def bearing(self) -> complex:
        """The mean of the level directions: near zero for a whole turn, and near one for a narrow sector."""
        sample = self.scan.points[:: len(self.scan.points) // BEARING_SAMPLES | 1]
        return complex(np.exp(1j * np.arctan2(sample[:, 1], sample[:, 0])).mean())


class SweepJoiner:
    """Clouds in, sweeps out.

    A cloud is held back only if the ones before it have shown that more is to come. With `look_ahead` the very first
    is held too, which suits a recording but would delay a node's first pose.
    """

    def __init__(self, sweep_s: float, look_ahead: bool) -> None:
        self._sweep_s, self._expects_parts = sweep_s, look_ahead
        self._held: list[_Part] = []
        self._last: _Part | None = None
        self._first_returns = 0  # points, if the latest sweep's second returns came before them
        self.joined = self.second_returns = 0  # clouds

    def add(self, scan: Scan) -> list[Scan]:
        """The sweeps that are complete with this cloud."""
        if not len(scan.points):
            return [*self.finish(), scan]
        last, part = self._last, _part(scan)
        self._last = part
        continues = last is not None and self._continues(last, part)
        if last is not None and not continues and last.scan.stamp_ns == scan.stamp_ns:
            fewer, more = sorted((len(last.scan.points), len(scan.points)))
            if fewer < SECOND_RETURN_SHARE * more:
                self.second_returns += 1
                if len(scan.points) == fewer:
                    self._last, self._expects_parts = last, False
                    return self.finish()
                self._held, self._expects_parts, self._first_returns = [part], False, more
                return self.finish()
        step_s = last.seconds_to(part) if last and continues else 0.0
        fits = continues and self._held and self._held[0].seconds_to(part) + step_s / 2 < self._sweep_s
        done = [] if fits else self.finish()
        self._held.append(part)
        if continues:
            waits = self._held[0].seconds_to(part) + 1.5 * step_s < self._sweep_s and len(self._held) < MOST_PARTS
        else:
            waits = self._expects_parts or len(scan.points) < SECOND_RETURN_SHARE * self._first_returns
        self._expects_parts, self._first_returns = continues, 0
        return done if waits else done + self.finish()

    def finish(self) -> list[Scan]:
        """What is being held, as one sweep with the stamp of its last cloud."""
        scans, self._held = [part.scan for part in self._held], []
        if len(scans) < 2:
            return scans
        self.joined += len(scans)
        last = scans[-1]
        times = [s.offsets_s + np.float32((s.stamp_ns - last.stamp_ns) / 1e9) for s in scans if s.offsets_s is not None]
        offsets_s = np.concatenate(times) if len(times) == len(scans) else None
        return [replace(last, points=np.concatenate([scan.points for scan in scans]), offsets_s=offsets_s)]

    def _continues(self, before: _Part, after: _Part) -> bool:
        """Whether `after` follows within a sweep, and is either too brief to be one or looks another way."""
        step_s, longest_s = before.seconds_to(after), max(before.span_s or 0, after.span_s or 0)
        if not longest_s / 3 <= step_s < LONGEST_PART * self._sweep_s or longest_s > LONGEST_PART * self._sweep_s:
            return False
        if before.span_s and after.span_s and max(longest_s, step_s) < LONGEST_BURST_S:
            return True
        first, second = before.bearing(), after.bearing()
        focus = min(abs(first), abs(second))
        return focus > LEAST_FOCUS and bool(1 - np.cos(np.angle(second / first)) > 2 * (1 - focus))


def _part(scan: Scan) -> _Part:
    if scan.offsets_s is None:
        return _Part(scan, scan.stamp_ns, None)
    start_s, end_s = scan.extent_s
    return _Part(scan, scan.stamp_ns + round((start_s + end_s) / 2 * 1e9), end_s - start_s)
