"""The coordinates that a user's tree list is in."""

from pathlib import Path

from tree_perception.io.crs import METRES_PER_UNIT, Frame, parse_crs, require_level_lengths, units_of
from tree_perception.io.text import open_text
from tree_perception.io.user_shapes import is_gis_file, level_system
from tree_perception.settings.input import InputSettings


def declared_frame(path: Path, given: InputSettings) -> Frame:
    """As the settings name it, or else as a GIS file does, or a .prj file beside a table. Otherwise it is metres."""
    name = given.crs or _own_system(path)
    crs = parse_crs(name) if name else None
    if crs:
        require_level_lengths(crs)
    level, vertical = units_of(crs) if crs else (None, None)
    level = METRES_PER_UNIT.get(given.unit) or level or 1.0
    return Frame((level, METRES_PER_UNIT.get(given.z_unit) or vertical or level), crs.to_wkt() if crs else None)


def _own_system(path: Path) -> str | None:
    if is_gis_file(path):
        return level_system(path)
    if not (beside := path.with_suffix(".prj")).is_file():
        return None
    with open_text(beside) as text:
        return text.read().strip()
