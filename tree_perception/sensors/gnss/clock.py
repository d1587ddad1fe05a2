"""How far the fixes' clock is ahead of the lidar's, from when each of them saw the machine start, stop and turn.

On a straight road at one speed an offset only moves the map along it, and cannot be found. What the path leaves open
is the offset's sigma, also where the clocks are taken to agree.
"""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.sensors.gnss.errors import Complexes, regress

_OFFSETS_S = np.arange(-60, 61) / 10  # that are tried
_MOST_FIXES, _LEAST_FIXES = 300, 8
_STEP_FIXES = 3  # over which the two paths' steps are compared, so that an error that wanders counts for little
_GAP_S, _GAP_M = 3.0, 1.0  # the path is not known between two fixes that are so far apart
_BETTER = 0.95  # an offset that leaves more than this share of the miss is not worth a closer look
_LATENCY_S = 1.0  # by which the offset may differ from what the messages' arrival suggests
_EVIDENCE, _SLIGHT_S = 7.0, 0.02  # the log likelihood and the seconds that an offset needs if nothing speaks for it
_USUAL_S = 0.3  # of an offset that the messages' arrival does not give away. Half of all rigs are taken to have none
_STEP_WORTH = 1 / 3  # of a step against an independent one, since steps overlap
_PEAK_S = 0.25  # within which two offsets are the same fit
MOST_SIGMA_S = 0.5  # beyond this the machine's swaying, which repeats itself, fits at several offsets


@dataclass(frozen=True)
class Offset:
    """Of the fixes' clock from the lidar's."""

    ahead_s: float = 0.0
    sigma_s: float = 0.0


class AntennaPath:
    """The antenna's place at any time between those of its `points` (n, 3), along cubic curves."""

    def __init__(self, times_s: Floats, points: Floats) -> None:
        self._times_s, rows = np.unique(times_s, return_index=True)
        self._points = points[rows]
        self._velocities = np.gradient(self._points, self._times_s, axis=0)
        steps_m = np.linalg.norm(np.diff(self._points, axis=0), axis=1)
        self._known = (np.diff(self._times_s) < _GAP_S) | (steps_m < _GAP_M)

    def at(self, times_s: Floats) -> tuple[Floats, Mask]:
        """The places (..., 3), and whether each is known."""
        row = np.clip(self._times_s.searchsorted(times_s) - 1, 0, len(self._known) - 1)
        span_s = self._times_s[row + 1] - self._times_s[row]
        share = (times_s - self._times_s[row]) / span_s
        known, u = self._known[row] & (share >= 0) & (share <= 1), np.clip(share, 0, 1)[..., None]
        start, step = self._points[row], self._points[row + 1] - self._points[row]
        first, second = (self._velocities[end] * span_s[..., None] - step for end in (row, row + 1))
        bend = u * (1 - u) * ((1 - u) * first - u * second)
        return start + u * step + bend * (span_s < _GAP_S)[..., None], known

    def velocities(self, times_s: Floats) -> Complexes:
        """In plan, with x and y as one complex number."""
        return np.interp(times_s, self._times_s, self._velocities[:, :2] @ [1, 1j])


def find_offset(times_s: Floats, seen: Complexes, claimed_m: Floats, path: AntennaPath, lead_s: float | None) -> Offset:
    """The offset with which the places that were `seen` follow the path best.

    `lead_s` is the one that the fixes' arrival suggests. Without it, the clocks are taken to agree until the fixes
    clearly show otherwise.
    """
    misses, steps = _step_misses(times_s, seen, claimed_m, path)
    chances = _chances(misses, steps, lead_s)
    ahead_s, sigma_s = float(_OFFSETS_S[chances.argmax()]), math.inf
    agreeing = Offset(0.0, math.hypot(math.sqrt(chances @ _OFFSETS_S**2), _SLIGHT_S))
    if lead_s is None:
        shown = np.where(_OFFSETS_S == 0, 0.0, chances).argmax()
        if not misses[shown] < _BETTER * misses[len(misses) // 2]:
            return agreeing
        ahead_s = float(_OFFSETS_S[shown])
    for _ in range(2):
        points, known = path.at(times_s - ahead_s)
        if known.sum() < _LEAST_FIXES:
            break
        driven, velocities = points[known, :2] @ [1, 1j], path.velocities(times_s[known] - ahead_s)
        terms = np.column_stack([np.ones(len(driven)), driven - driven.mean(), velocities - velocities.mean()])
        fit = regress(times_s[known], claimed_m[known], terms, seen[known])
        turn = fit.values[1] / (abs(fit.values[1]) + 1e-9)
        ahead_s -= float(np.clip((fit.values[2] / turn).real, -1, 1))
        sigma_s = math.sqrt(fit.covariance[2, 2].real / 2)
    apart_s = _OFFSETS_S - ahead_s
    found = Offset(ahead_s, math.hypot(sigma_s, math.sqrt(chances @ np.where(abs(apart_s) > _PEAK_S, apart_s**2, 0))))
    if lead_s is not None:
        return found
    is_shown = sigma_s < MOST_SIGMA_S and abs(ahead_s) > _SLIGHT_S
    return found if is_shown and _gain(times_s, seen, claimed_m, path, ahead_s) > _EVIDENCE else agreeing


def _chances(misses: Floats, steps: int, lead_s: float | None) -> Floats:
    """The probability of each offset, from its mean miss over so many steps. Swaying can make several likely."""
    if lead_s is None:
        prior = (1 + (_OFFSETS_S / _USUAL_S) ** 2 / 4) ** -2.5  # Student's t, so that a large one can be shown too
        prior[_OFFSETS_S == 0] += prior.sum()
    else:
        prior = 1.0 * ((abs(_OFFSETS_S - lead_s) <= _LATENCY_S) | (_OFFSETS_S == 0))
    misses = np.where(prior > 0, misses, np.inf) + 1e-9
    if not np.isfinite(misses.min()):
        return prior / prior.sum()
    chances = prior * (misses.min() / misses) ** (2 * _STEP_WORTH * steps)
    return chances / chances.sum()


def _gain(times_s: Floats, seen: Complexes, claimed_m: Floats, path: AntennaPath, ahead_s: float) -> float:
    """By how much the log likelihood of the fixes is larger with this offset than without."""
    points, known = path.at(times_s - np.array([[ahead_s], [0.0]]))
    if (both := known.all(axis=0)).sum() < _LEAST_FIXES:
        return 0.0
    evidence = []
    for driven in points[:, both, :2] @ [1, 1j]:
        terms = np.column_stack([np.ones(len(driven)), driven - driven.mean()])
        evidence.append(regress(times_s[both], claimed_m[both], terms, seen[both]).evidence)
    return evidence[0] - evidence[1]


def _step_misses(times_s: Floats, seen: Complexes, claimed_m: Floats, path: AntennaPath) -> tuple[Floats, int]:
    """For each offset, the mean miss between the steps of the fixes and those of the turned path; and how many."""
    starts = np.arange(0, len(seen) - _STEP_FIXES, len(seen) // _MOST_FIXES + 1)
    ends = np.array([starts, starts + _STEP_FIXES])
    points, known = path.at(times_s[ends] - _OFFSETS_S[:, None, None])
    driven, steps = (points[:, 1, :, :2] - points[:, 0, :, :2]) @ [1, 1j], seen[ends[1]] - seen[ends[0]]
    used = known.all(axis=1)
    weights = used / np.hypot(*claimed_m[ends])
    turns = (weights**2 * steps * driven.conj()).sum(axis=1, keepdims=True)
    misses = (weights * abs(steps - turns / (abs(turns) + 1e-12) * driven)).sum(axis=1) / (used.sum(axis=1) + 1e-9)
    return np.where(2 * used.sum(axis=1) > len(starts), misses, np.inf), len(starts)
