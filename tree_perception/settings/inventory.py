"""Settings: from a survey's trees to a stand table."""

from tree_perception.settings.base import Section, setting


class InventorySettings(Section):
    """The stand table and the rasters of `detect` and `change`."""

    plots: str = setting("", "", "A file of sample plots: polygons, or points with a `radius_m`. Empty: the area seen.")
    dbh_from: str = setting("", "", "A field list or a result folder, to model the DBH of trees that show none.")
    class_m: float = setting(0.05, "m", "Width of the stand table's diameter classes.", 0.01, 1)
    raster_m: float = setting(0.5, "m", "Cell of the terrain and canopy rasters; doubled if sparse or vast.", 0.1, 50)
