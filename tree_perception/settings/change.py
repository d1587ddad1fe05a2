"""Settings: comparing two surveys."""

from tree_perception.settings.base import Section, setting


class ChangeSettings(Section):
    """Comparing two surveys. The first five are Pietrzyk and Lindenbergh's."""

    neighbours: int = setting(10, "", "Nearest points that the cloud-to-cloud distance is a mean over (k).", 1, 50)
    threshold_m: float = setting(0.5, "m", "Added to the local point spacing to give the threshold (Tg).", 0.05, 5)
    link_m: float = setting(1.0, "m", "A region grows to changed points this near; further in sparse clouds.", 0.1, 5)
    seed_m: float = setting(1.5, "m", "A region starts only from a point with this distance or more.", 0, 10)
    min_points: int = setting(100, "", "Smaller regions are dropped; lowered for sparse clouds.", 1, 100_000)
    min_height_m: float = setting(5.0, "m", "What is lower is undergrowth.", 1, 50)
    max_shift_m: float = setting(
        30.0, "m", "The largest level offset to correct; 0 leaves the surveys as they are.", 0, 100
    )
    allow_new_trees: bool = setting(
        False, "", "Compare even if the later survey has grown trees that the earlier lacks."
    )
    gap_m: float = setting(3.0, "m", "A patch this wide without returns was not surveyed; wider if sparse.", 1, 30)
    tile_m: float = setting(100.0, "m", "Side of the tiles that a large survey is cut into.", 10, 500)
    buffer_m: float = setting(15.0, "m", "Margin around a tile; a fallen stem is followed for 10 m.", 5, 50)
    map_file: str = setting("", "", "A machine's saved map, whose fellings are checked against the surveys.")
    before: str = setting("", "", "Survey node: a file, or the number of one of its surveys. Empty: the previous one.")
    after: str = setting("", "", "Survey node: the same for the later survey. Empty: the current one.")
