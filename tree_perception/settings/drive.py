"""Settings of the onboard pipeline."""

from tree_perception.settings.base import Section, setting


class MachineSettings(Section):
    """The machine that carries the sensor."""

    reach_m: float = setting(10.0, "m", "How far the crane reaches.", 1, 30)
    work_zone_m: float = setting(15.0, "m", "Radius around the sensor in which obstacles are reported.", 1, 40)


class MapSettings(Section):
    """The tree map, its grids and its file."""

    file: str = setting("", "", "SQLite file that the map is saved to as the work goes on, and resumed from.")
