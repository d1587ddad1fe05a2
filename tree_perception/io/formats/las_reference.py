"""The coordinate system and the units that a LAS header declares: as WKT, or as GeoTIFF keys."""

from contextlib import suppress
from typing import Any

from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.io.crs import Reference, parse_crs, same_unit, units_of

LINEAR_UNIT_KEY, LINEAR_UNIT_SIZE_KEY, VERTICAL_SYSTEM_KEY, VERTICAL_UNIT_KEY = 3076, 3077, 4096, 4099


def declared_reference(header: Any, warnings: list[str]) -> Reference:
    """WKT says all that it has axes for. A key for a unit overrules the key that names a system by its code."""
    records = [*header.vlrs, *(header.evlrs or [])]
    if not any(record.user_id == "LASF_Projection" for record in records):
        return Reference()
    crs = _system(header, warnings)
    level, vertical = units_of(crs) if crs else (None, None)
    keys = {key.id: key.value_offset for record in records for key in getattr(record, "geo_keys", ())}
    sizes = [size.value for record in records for size in getattr(record, "doubles", ())]
    keyed = _unit(keys.get(LINEAR_UNIT_KEY))
    if keyed is None and keys.get(LINEAR_UNIT_SIZE_KEY, len(sizes)) < len(sizes):
        keyed = size if 1e-4 < (size := sizes[keys[LINEAR_UNIT_SIZE_KEY]]) < 1e4 else None
    if keyed and not (level and any(getattr(record, "string", "") for record in records)):
        if level and not same_unit(level, keyed):
            warnings.append(f"Its unit key ({keyed:.4g} m) overrules {crs.name}. If it is wrong, set input.unit.")
        level = keyed
    vertical = vertical or _unit(keys.get(VERTICAL_UNIT_KEY)) or _unit_of_system(keys.get(VERTICAL_SYSTEM_KEY))
    return Reference(crs and str(crs.to_wkt()), level, vertical)


def _system(header: Any, warnings: list[str]) -> Any:
    pyproj = require("pyproj", "Reading a coordinate system")
    try:
        crs = header.parse_crs()
    except pyproj.exceptions.CRSError:
        warnings.append("Its coordinate system is unreadable: set input.crs to carry one over.")
        return None
    # A user-defined projection parses as only the geographic system beneath it.
    return None if crs is None or (crs.is_geographic and max(abs(header.maxs[:2])) > 360) else crs


def _unit(code: int | None) -> float | None:
    if code is None:
        return None
    units = require("pyproj", "Reading a coordinate system").get_units_map("EPSG", "linear").values()
    return next((float(unit.conv_factor) for unit in units if unit.code == str(code)), None)


def _unit_of_system(code: int | None) -> float | None:
    with suppress(InputError):  # old writers put a datum's code here
        return units_of(parse_crs(f"EPSG:{code}"))[1] if code else None
    return None
