"""The content of `summary.json`."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from tree_perception import __version__
from tree_perception.core.records import Result
from tree_perception.harvest.stand_figures import path_length_m, stand_figures
from tree_perception.io.paths import without_home
from tree_perception.settings import Settings

FORMAT_VERSION = 1
DECIMALS = 6

TITLES = {"drive": "Path and stems", "survey": "Stem map", "change": "Trees removed between two surveys"}


def summarise(result: Result, settings: Settings | None = None) -> dict[str, Any]:
    """What every result has, then what its pipeline had to say, with the settings last."""
    stand = asdict(stand_figures(result.trees, result.area_m2, result.in_area, result.missed_share))
    if result.kind == "change":  # it lists only the removed trees
        del stand["before"], stand["after"]
    summary = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "kind": result.kind,
        "trees": len(result.trees),
        "warnings": result.warnings,
        "stand": stand,
    }
    if result.plots:
        of_all_plots = asdict(result.stand_table[-1]).items()
        figures = {name: value for name, value in of_all_plots if not name.startswith(("plot", "dbh_"))}
        summary["plots"] = {"count": len(result.plots)} | figures
    if result.trajectory is not None:
        summary |= {"poses": len(result.trajectory), "distance_m": path_length_m(result)}
    if result.health is not None:
        summary["scans_by_state"] = dict(Counter(result.health.states))
    if result.kind != "drive":
        summary |= {"crs_wkt": result.crs_wkt, "metres_per_unit": result.metres_per_unit}
    summary |= result.summary
    in_force = summary.pop("settings", None) or (settings and settings.model_dump(mode="json"))
    return without_home(dict(plain(summary), **({"settings": in_force} if in_force else {})))


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, which has no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return round(value, DECIMALS) if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
