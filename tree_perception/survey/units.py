"""Whether the trees of a survey bear out the metres that were assumed where its files name no unit."""

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud, Tree, tree_values
from tree_perception.stems.taper import typical_height_m

LEAST_STEMS = 5
# Few stands are taller or thicker than this, but most are once feet are read as metres.
TALL_M, THICK_M = 45.0, 0.55
LOWEST_IN_FEET_M = 24.0  # a stand of 7 m
# A tree's height over what is typical of its diameter, and over its crown's width. Real stands stay under both.
SLENDEREST_STEMS, SLENDEREST_CROWNS = 2.2, 15.0
SLENDEREST_TALL_CROWNS = 9.0


def require_credible_units(trees: list[Tree], cloud: Cloud) -> None:
    """Raise InputError if a unit that was assumed gives trees such as feet would."""
    level_is_assumed, z_is_assumed = cloud.unit_is_assumed
    dbh_m, heights_m, crowns_m2 = tree_values(trees, "dbh_m", "height_m", "crown_area_m2").T
    top_m = _percentile(heights_m, 75)
    if z_is_assumed and top_m > LOWEST_IN_FEET_M and _too_slender(dbh_m, heights_m, crowns_m2, top_m):
        raise InputError(
            f"the trees would be {top_m:.0f} m tall, far too tall for their width: z seems to be in feet. Set "
            "input.z_unit to ft or us-ft, or input.unit if x and y are in feet too. If they are that tall, set it to m"
        )
    if not level_is_assumed:
        return
    measured = np.count_nonzero(np.isfinite(dbh_m))
    speak_for_stand = measured >= max(LEAST_STEMS, len(trees) / 2)
    if z_is_assumed and top_m > TALL_M:
        size = f"{top_m:.0f} m tall"
    elif speak_for_stand and _percentile(dbh_m, 50) > THICK_M and not (z_is_assumed and top_m < LOWEST_IN_FEET_M):
        size = f"{100 * _percentile(dbh_m, 50):.0f} cm thick"
    else:
        return
    raise InputError(
        f"the cloud names no unit, and in metres its trees would be about {size}. "
        "If it is in feet, set input.unit to ft or us-ft, or input.z_unit if only z is. "
        "If they are that large, set input.unit=m"
    )


def _too_slender(dbh_m: Floats, heights_m: Floats, crowns_m2: Floats, top_m: float) -> bool:
    """By the stems where enough are measured, and else by the crowns."""
    stems = heights_m / np.array([typical_height_m(dbh) for dbh in dbh_m.tolist()])
    if np.count_nonzero(np.isfinite(stems)) >= min(LEAST_STEMS, len(stems)):
        return _percentile(stems, 50) > SLENDEREST_STEMS
    widths_m = np.sqrt(4 / np.pi * np.where(crowns_m2 > 0, crowns_m2, np.nan))
    return _percentile(heights_m / widths_m, 50) > (SLENDEREST_TALL_CROWNS if top_m > TALL_M else SLENDEREST_CROWNS)


def _percentile(values: Floats, percent: float) -> float:
    """NaN if none is known."""
    known = values[np.isfinite(values)]
    return float(np.percentile(known, percent)) if len(known) else np.nan
