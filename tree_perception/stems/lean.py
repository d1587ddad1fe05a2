"""What the lean of many stems says about the vertical."""

import math

import numpy as np

from tree_perception.core.arrays import Floats

_LEAST_STEMS = 8
STAND_LEAN = math.radians(0.75)


def mean_direction(leans: Floats) -> Floats | None:
    """The unit vector along which stems with `leans` (n, 2) stand on average; None if they are too few to tell."""
    if len(leans) < _LEAST_STEMS:
        return None
    centre = np.median(leans, axis=0)
    misses = ((leans - centre) ** 2).sum(axis=1)
    centre = np.average(leans, axis=0, weights=1 / (3 * np.median(misses) + misses + 1e-9))
    return np.append(centre, 1) / math.hypot(*centre, 1)


def excess_lean(leans: Floats, stand_lean: float = STAND_LEAN) -> Floats | None:
    """The part (2,) of the stems' mean lean that neither chance nor a leaning stand explains; None if there is none."""
    if len(leans) < 2 * _LEAST_STEMS or (up := mean_direction(leans)) is None:
        return None
    mean = up[:2] / up[2]
    explained = stand_lean + 2.5 * float(np.median(np.hypot(*(leans - mean).T))) / math.sqrt(len(leans))
    return mean * (1 - explained / math.hypot(*mean)) if math.hypot(*mean) > explained else None
