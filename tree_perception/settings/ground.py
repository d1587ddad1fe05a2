"""Settings: finding the ground."""

from tree_perception.settings.base import Section, setting


class GroundSettings(Section):
    """Finding the ground."""

    cell_m: float = setting(1.0, "m", "The lowest return of each cell of this size may become a TIN vertex.", 0.1, 20)
    pike_sr: float = setting(4.6, "sr", "A vertex with a smaller solid angle below it is dropped as a pike.", 0, 6.28)
    pit_sr: float = setting(9.0, "sr", "A vertex with a larger solid angle below it is dropped as a pit.", 6.29, 12.57)
    steepest_deg: float = setting(25.0, "deg", "How much steeper than its general slope the ground may rise.", 5, 89)
    longest_side_m: float = setting(20.0, "m", "In one scan, a triangle with a longer side is unknown ground.", 1, 200)
    use_classes: bool = setting(True, "", "Take a survey's ground from its points of class 2, where it has them.")
    cut_m: float = setting(0.0, "m", "How high a survey without ground was cut off above it; 0 if not known.", 0, 10)
