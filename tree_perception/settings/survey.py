"""Settings: finding and measuring stems in a survey."""

from typing import Literal

from tree_perception.settings.base import Section, setting

Method = Literal[
    "auto",
    "rld",
    "slices",
    "image-objects",
    "saplings",
    "voxels",
    "principal-direction",
    "projection",
    "stacks",
    "columns",
    "tops",
]


class SlicesSettings(Section):
    """The method `slices` (Brolly, algorithm 2)."""

    lowest_m: float = setting(1.0, "m", "Height of the lowest slice.", 0.2, 20)
    step_m: float = setting(0.5, "m", "Height from one slice to the next.", 0.1, 5)
    count: int = setting(9, "", "Number of slices.", 2, 60)
    agreeing: int = setting(3, "", "Slices whose circles must agree.", 2, 60)


class ImageObjectsSettings(Section):
    """The method `image-objects` (Brolly, algorithms 1 and 3)."""

    height_m: float = setting(1.3, "m", "Height of the lowest image.", 0.5, 20)
    buffer_m: float = setting(0.05, "m", "Buffer that unites image regions into one object.", 0, 0.5)
    min_shape_index: float = setting(0.6, "", "Least share of an object's cells that lie on its circle.", 0, 1)


class SaplingsSettings(Section):
    """The method `saplings` (Brolly, algorithms 1 and 4)."""

    max_gap_m: float = setting(1.5, "m", "Longest gap between two fragments of one stem.", 0, 10)
    max_bend_m: float = setting(0.05, "m", "How far joined fragments may lie from one straight axis.", 0.005, 1)
    min_length_m: float = setting(1.0, "m", "Least length of a stem's fragments together.", 0.1, 20)


class VoxelsSettings(Section):
    """The method `voxels` (Brolly, algorithm 5)."""

    low_vegetation_m: float = setting(0.8, "m", "Seeds are sought above this height.", 0, 20)
    seed_share_of_canopy: float = setting(0.7, "", "Seeds are sought below this share of the canopy's height.", 0.1, 1)


class PrincipalDirectionSettings(Section):
    """The method `principal-direction` (Hetti Arachchige)."""

    neighbours: int = setting(30, "", "Points that give a point its principal direction.", 5, 200)
    subset_angle_deg: float = setting(15.0, "deg", "How far the directions within a subset may differ.", 1, 90)
    max_flatness: float = setting(0.4, "", "Shortest over intermediate eigenvalue of a stem's subset.", 0, 1)
    max_elongation: float = setting(0.9, "", "Intermediate over longest eigenvalue of a stem's subset.", 0, 1)
    growth_angle_deg: float = setting(12.0, "deg", "How far a subset may turn from the stem below it.", 1, 90)


class ProjectionSettings(Section):
    """The method `projection` (Sjödin)."""

    intensity_filter: bool = setting(True, "", "Leave out the darker half of the returns, where they have intensities.")
    directions: int = setting(113, "", "Number of directions to project along.", 1, 2000)
    max_angle_deg: float = setting(15.0, "deg", "Largest angle of a direction from the vertical.", 0, 45)
    min_height_m: float = setting(18.0, "m", "Least height of a cluster; lowered under a low canopy.", 1, 100)
    max_discontinuity: float = setting(1.4, "", "Largest discontinuity index of a stem.", 0, 100)
    min_clear_parts: int = setting(15, "", "Least number of 10 cm parts with clear space around them.", 0, 500)


class SurveySettings(Section):
    """Finding and measuring stems in a survey."""

    method: Method = setting("auto", "", "The detector; `auto` chooses by the kind of scan.")
    scan: Literal["auto", "ground-based", "airborne"] = setting(
        "auto", "", "Where the scanner was; `auto` tells from where the returns lie."
    )
    up: Literal["z", "-z", "y", "-y", "x", "-x"] = setting(
        "z", "", "The axis of the cloud that points up. Results are in the cloud's frame turned so that z does."
    )
    min_dbh_m: float = setting(0.05, "m", "Thinner trees are left out. Below 0.05, `auto` looks for saplings.", 0, 2)
    max_dbh_m: float = setting(6.0, "m", "The thickest stem to look for. Over 1.5 m, only `stacks` finds it.", 0.1, 10)
    max_lean_deg: float = setting(30.0, "deg", "What leans more is dead wood or a branch.", 1, 45)
    reject_poles: bool = setting(False, "", "Leave out stems without a crown: lamp posts and signs, but snags too.")
    thinning_m: float = setting(0.025, "m", "One return is kept in each cube of this size.", 0.002, 0.5)
    align: bool = setting(
        True,
        "",
        "Align scan positions that are not registered, by their stems, and refuse a cloud that holds its stems twice.",
    )
    tile_m: float = setting(100.0, "m", "Side of the tiles of a large survey; less where it is dense.", 5, 200)
    buffer_m: float = setting(8.0, "m", "Margin around a tile; more than the widest crown's radius and lean.", 1, 50)
    slices: SlicesSettings = SlicesSettings.model_construct()
    image_objects: ImageObjectsSettings = ImageObjectsSettings.model_construct()
    saplings: SaplingsSettings = SaplingsSettings.model_construct()
    voxels: VoxelsSettings = VoxelsSettings.model_construct()
    principal_direction: PrincipalDirectionSettings = PrincipalDirectionSettings.model_construct()
    projection: ProjectionSettings = ProjectionSettings.model_construct()

    @property
    def usual_dbh_m(self) -> float:
        """The thickest stem to look for among clutter, where a wider circle would fit anything."""
        return min(self.max_dbh_m, 1.5)
