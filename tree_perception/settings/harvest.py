"""Settings of thinning advice, and of the watch for moving things."""

import math

from pydantic import field_validator

from tree_perception.settings.base import Section, setting


class ThinningSettings(Section):
    """Advice on which trees to cut. It is given once a target is set."""

    target_per_ha: float = setting(0.0, "1/ha", "Stems to leave. Zero: no such target.", 0, 20_000)
    target_basal_area_m2_per_ha: float = setting(
        0.0, "m2/ha", "Basal area to leave. Zero: no such target. With both, cutting stops at the first met.", 0, 200
    )
    max_removal: float = setting(0.4, "", "The largest share of the basal area that is removed, roads included.", 0, 1)
    min_dbh_m: float = setting(0.07, "m", "Thinner stems are undergrowth, and count for nothing.", 0, 0.5)
    road_width_m: float = setting(4.0, "m", "Width of the strip road that is cleared ahead. Zero: none is.", 0, 10)
    road_spacing_m: float = setting(20.0, "m", "Between strip roads. The last one is sought within twice this.", 5, 100)
    grip_height_m: float = setting(0.6, "m", "Height above the ground at which a target is gripped.", 0, 5)
    head_width_m: float = setting(1.2, "m", "Width that the crane needs on its straight way to a target.", 0, 4)
    keep: str = setting(
        "",
        "m",
        "Trees never to cut, in the map frame, with semicolons between: 'x y' for the tree there, 'x y radius' for "
        "a circle, or 'x y x y x y ...' for a polygon.",
    )
    keep_file: str = setting(
        "",
        "",
        "GIS file of points, lines and polygons to keep. Advice then waits until the map has its place.",
    )

    @property
    def wanted(self) -> bool:
        """Whether a target is set."""
        return bool(self.target_per_ha or self.target_basal_area_m2_per_ha)

    @field_validator("keep")
    @classmethod
    def _holds_shapes(cls, text: str) -> str:
        keep_shapes(text)
        return text


def keep_shapes(text: str) -> list[list[float]]:
    """The places, circles and polygons of `thinning.keep`."""
    shapes = []
    for part in filter(str.strip, text.split(";")):
        try:
            numbers = [float(word) for word in part.replace(",", " ").split()]
        except ValueError:
            numbers = []
        count = len(numbers)
        fits = count == 2 or (count == 3 and numbers[2] > 0) or (count >= 6 and count % 2 == 0)
        if not (fits and all(map(math.isfinite, numbers))):
            raise ValueError(f"'{part.strip()}' is neither 'x y', 'x y radius' nor three or more corners 'x y x y x y'")
        shapes.append(numbers)
    return shapes


class SiteSettings(Section):
    """Where on the Earth trees may be cut. With a file, advice waits until the map has its place."""

    file: str = setting(
        "",
        "",
        "GeoPackage, shapefile or GeoJSON file whose features have the `kind` boundary, road, keep or no_go.",
    )
    margin_m: float = setting(
        0.5, "m", "A tree to cut stands so far inside the boundary, beyond the map's uncertainty on the Earth.", 0, 50
    )


class MovingSettings(Section):
    """People and vehicles that move within `machine.work_zone_m`. This is an aid, and no safety function."""

    detect: bool = setting(True, "", "Report them, and keep them out of the map.")
    min_speed_m_s: float = setting(0.3, "m/s", "What moves more slowly is not reported.", 0.1, 5)
    min_height_m: float = setting(1.0, "m", "Nor is what is lower than this.", 0.6, 2)
