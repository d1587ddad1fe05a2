"""The tree to cut next: one that the crane can reach in a straight line."""

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.poses import transform
from tree_perception.core.records import BREAST_HEIGHT_M, OCCUPIED, Grids
from tree_perception.harvest.thinning.records import Stems
from tree_perception.settings import Settings
from tree_perception.stems.records import Sighting

_AT_STEM_M = 0.6  # beyond its bark, within which an occupied cell is a stem's own


def choose_next(
    stems: Stems, to_cut: Mask, on_road: Mask, here: Floats, grids: Grids, settings: Settings, last: int | None
) -> int | None:
    """An id. Trees on the strip road come first. Among equals the `last` choice stands, or else the nearest."""
    ranges_m = np.linalg.norm(stems.xy - here, axis=1)
    if not len(rows := np.flatnonzero(to_cut & (ranges_m <= settings.machine.reach_m))):
        return None
    in_the_way = _obstacles(stems, here, grids, settings)
    for k in sorted(rows.tolist(), key=lambda k: (not on_road[k], stems.ids[k] != last, ranges_m[k])):
        turned = (in_the_way[:, :2] - here) @ np.array([1, 1j]) * ranges_m[k] / complex(*(stems.xy[k] - here))
        before = (turned.real > 0) & (turned.real < ranges_m[k] - stems.dbh_m[k] / 2)
        if not (before & (np.abs(turned.imag) < settings.thinning.head_width_m / 2 + in_the_way[:, 2])).any():
            return int(stems.ids[k])
    return None


def grip_pose(stem: Sighting, here: Floats, height_m: float) -> Floats:
    """On the stem's axis `height_m` above the ground, with z along the stem and x away from `here`."""
    rise = np.append(stem.lean, 1.0)
    upward = rise / np.linalg.norm(rise)
    left = np.cross(upward, np.append(stem.centre[:2] - here, 0.0))
    left /= np.linalg.norm(left)
    axes = np.column_stack([np.cross(left, upward), left, upward])
    return transform(axes, stem.centre + rise * (height_m - BREAST_HEIGHT_M))


def _obstacles(stems: Stems, here: Floats, grids: Grids, settings: Settings) -> Floats:
    """Rows of x, y and radius: the standing trees, and what else is occupied. The head pushes through undergrowth."""
    cells = np.argwhere(grids.occupancy == OCCUPIED)[:, ::-1] * grids.cell_m + grids.origin + grids.cell_m / 2
    cells = cells[np.linalg.norm(cells - here, axis=1) < settings.machine.reach_m]
    at_stem = (np.linalg.norm(cells[:, None] - stems.xy, axis=2) < stems.dbh_m / 2 + _AT_STEM_M).any(axis=1)
    trees = ~stems.felled & (stems.dbh_m >= settings.thinning.min_dbh_m)
    places = np.vstack([stems.xy[trees], cells[~at_stem]])
    return np.column_stack([places, np.append(stems.dbh_m[trees] / 2, np.zeros(np.count_nonzero(~at_stem)))])
