"""A drive's path, cut into stretches by how well it is known."""

from typing import Literal, NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Result
from tree_perception.core.timeline import longest_step_s

Kind = Literal["path", "degraded", "gap"]
_KINDS: tuple[Kind, ...] = ("path", "degraded", "gap")


class Stretch(NamedTuple):
    """Each begins where the one before it ends. Across a `gap` there is no pose."""

    kind: Kind
    xy: Floats


def stretches(result: Result) -> list[Stretch]:
    """In order of time. Empty without a path."""
    if result.trajectory is None or not len(result.trajectory):
        return []
    times_s, xy = result.trajectory[:, 0], result.trajectory[:, 1:3]
    if len(xy) == 1:
        return [Stretch("path", xy)]
    kinds = np.zeros(len(xy) - 1, int)  # of each step from a pose to the next
    if (health := result.health) and len(health.states):
        scans = np.minimum(np.searchsorted(health.stamps_s, times_s[1:] - 1e-3), len(health.states) - 1)
        kinds[(np.array(health.states) == "degraded")[scans]] = _KINDS.index("degraded")
    steps_s = np.diff(times_s)
    kinds[steps_s > longest_step_s(float(np.median(steps_s)))] = _KINDS.index("gap")
    starts = np.flatnonzero(np.diff(kinds, prepend=-1)).tolist()
    ends = [*starts[1:], len(kinds)]
    return [Stretch(_KINDS[kinds[start]], xy[start : end + 1]) for start, end in zip(starts, ends, strict=True)]
