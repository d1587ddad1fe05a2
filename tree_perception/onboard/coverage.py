"""A drive's check of its own tree list: what it may have missed, in plain words."""

from dataclasses import replace

import numpy as np

from tree_perception.core.records import Result
from tree_perception.mapping.mosaic import seen_area
from tree_perception.stems.sweeps.census import WITHIN_M, Count

_LEAST_MISSED, _MISSED_SHARE = 3, 0.2  # structures without a tree, and their share of those with one
_MOST_HIDDEN = 0.3
_BLIND_M = 6.0  # around the start, where the ground lies under or behind the lidar's view, and nothing hides it
_MOST_BLIND_M = 12.0  # as for a beam that dips 15° from a cab's roof: then the driven ground is unseen too
_SAMPLE_M = 1.0  # between the places at which the ground is tried


def with_coverage(result: Result, count: Count, reach_m: float) -> Result:
    """`result` with its figures and warnings on the stems that gave no tree, and on the stand that was hidden."""
    hidden, warnings, structures = hidden_share(result, reach_m), list(result.warnings), count.found + count.missed
    if count.missed >= max(_LEAST_MISSED, _MISSED_SHARE * count.found):
        warnings.append(
            f"Trees may be missing: {count.missed} of the {structures} upright structures within {WITHIN_M:.0f} m of "
            "the path that look like stems gave no tree. Their returns are too few, or scattered as in foliage, so "
            "stems/ha is likely too low. Drive further or closer, and look at the cloud."
        )
    if hidden is not None and hidden > _MOST_HIDDEN:
        warnings.append(
            f"Much of the stand was hidden: {hidden:.0%} of the ground within the crane's reach of the path was not "
            "seen. Trees there may be missing, and the figures per hectare are of the rest, which may be more open."
        )
    coverage = {"stem_like": structures, "gave_no_tree": count.missed, "hidden_share": hidden}
    summary = result.summary | {"coverage": coverage}
    return replace(result, summary=summary, warnings=warnings, missed_share=count.missed_share)


def hidden_share(result: Result, reach_m: float) -> float | None:
    """Of the ground within `reach_m` to either side of the path. None if the sensor has hardly moved."""
    if result.grids is None or result.trajectory is None or not len(result.trajectory):
        return None
    path = result.trajectory[:, 1:3]
    stations = path[np.flatnonzero(np.diff(np.floor(path / _SAMPLE_M), axis=0).any(axis=1))]
    blind_m = np.where(seen_area(result.grids, stations)[1], _BLIND_M, _MOST_BLIND_M)
    stations = stations[np.hypot(*(stations - path[0]).T) > blind_m]
    ahead = stations[2:] - stations[:-2]
    lengths_m = np.hypot(*ahead.T)
    moving = lengths_m > _SAMPLE_M / 2
    if not moving.any():
        return None
    leftwards = ahead[moving, ::-1] * (-1, 1) / lengths_m[moving, None]
    offsets_m = np.arange(-reach_m, reach_m + _SAMPLE_M / 2, _SAMPLE_M)
    places = stations[1:-1][moving] + offsets_m[:, None, None] * leftwards
    return 1 - float(seen_area(result.grids, places.reshape(-1, 2))[1].mean())
