"""What the picture and the report's map show of a thinning: the strip roads, the site and the last targets."""

from typing import NamedTuple

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Result

_SITE = {
    "boundary": ("boundary", "#1e2923"),
    "road": ("planned road", "#606c64"),
    "keep": ("keep", "#1e6e44"),
    "no_go": ("no-go", "#cd3e2a"),
}
_DRIVEN, _AHEAD = "#c9a56a", "#f2cf4a"


class Lines(NamedTuple):
    """All of one kind."""

    name: str
    colour: str
    lines: list[Floats]  # each (n, 2)
    width_m: float = 0.0  # zero for an outline


def thinning_lines(result: Result) -> list[Lines]:
    """The kinds that the result has, in the order in which they are drawn."""
    target = result.summary.get("thinning", {}).get("outcome", {}).get("target", {})
    width_m = target.get("road_width_m") or 0.0
    kinds = [
        Lines("road ahead", _AHEAD, [] if result.road_ahead is None else [result.road_ahead], width_m),
        Lines("strip road", _DRIVEN, list(result.strip_roads), width_m),
        *(Lines(*_SITE[kind], lines) for kind, lines in result.site_lines.items()),
    ]
    return [kind for kind in kinds if kind.lines]


def target_ids(result: Result) -> list[int]:
    """Of the trees that were targets when the drive ended."""
    return result.summary.get("thinning", {}).get("targets", [])
