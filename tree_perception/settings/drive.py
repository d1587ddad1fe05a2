"""Settings of the onboard pipeline."""

from typing import Literal

from pydantic import field_validator

from tree_perception.settings.base import Section, setting


class MachineSettings(Section):
    """The machine that carries the sensor."""

    reach_m: float = setting(10.0, "m", "How far the crane reaches.", 1, 30)
    min_reach_m: float = setting(2.0, "m", "A tree nearer to the crane's foot is no target.", 0, 10)
    slew_limit_deg: float = setting(180.0, "deg", "How far the crane slews to either side of straight ahead.", 10, 180)
    head_diameter_m: float = setting(0.6, "m", "The thickest stem that the head can fell.", 0.1, 2)
    slewing_axis: tuple[float, ...] = setting(
        (),
        "m",
        "A point on the axis about which the lidar slews, as x, y, z in the lidar's frame. Empty: it is estimated "
        "from the lidar's arcs.",
    )
    crane_foot: tuple[float, ...] = setting(
        (),
        "m",
        "How far ahead of the chassis and to its left the crane's foot stands. The chassis is `node.base_frame`, or "
        "else the slewing axis. Empty: the crane stands on the slewing axis.",
    )
    work_zone_m: float = setting(15.0, "m", "Radius around the sensor in which obstacles are reported.", 1, 30)
    footprint_m: float = setting(3.0, "m", "The machine's width: slopes are measured across this distance.", 0.5, 8)
    height_m: float = setting(4.0, "m", "The machine passes under what hangs higher than this.", 1, 8)
    max_step_m: float = setting(0.6, "m", "A higher step, rock or stump is occupied.", 0.1, 2)
    max_slope_deg: float = setting(35.0, "deg", "A steeper slope across the footprint is occupied.", 1, 80)
    max_side_slope_deg: float = setting(15.0, "deg", "A side slope this steep has the highest drive cost.", 1, 80)
    mask: str = setting(
        "",
        "m",
        "Boxes in the clouds' frame that hold the machine's body and crane, each as 'x_min x_max y_min y_max "
        "z_min z_max', with semicolons between boxes. Their returns are dropped.",
    )
    learn_mask: bool = setting(True, "", "Also drop the returns of what moves with the machine.")

    @field_validator("slewing_axis")
    @classmethod
    def _is_point(cls, numbers: tuple[float, ...]) -> tuple[float, ...]:
        if len(numbers) not in (0, 3) or not all(abs(number) <= 30 for number in numbers):
            raise ValueError("it takes three numbers, x, y and z, each within 30 m")
        return numbers

    @field_validator("crane_foot")
    @classmethod
    def _is_place(cls, numbers: tuple[float, ...]) -> tuple[float, ...]:
        if len(numbers) not in (0, 2) or not all(abs(number) <= 30 for number in numbers):
            raise ValueError("it takes two numbers, ahead and to the left, each within 30 m")
        return numbers

    @field_validator("mask")
    @classmethod
    def _holds_boxes(cls, text: str) -> str:
        mask_boxes(text)
        return text


def mask_boxes(text: str) -> list[list[float]]:
    """The boxes of `machine.mask`, six numbers each."""
    boxes = []
    for part in filter(str.strip, text.split(";")):
        try:
            box = [float(word) for word in part.replace(",", " ").split()]
        except ValueError:
            box = []
        if len(box) != 6 or not all(low < high for low, high in zip(box[::2], box[1::2], strict=True)):
            raise ValueError(
                f"'{part.strip()}' is not a box: give x_min x_max y_min y_max z_min z_max, each min below its max"
            )
        boxes.append(box)
    return boxes


class RldSettings(Section):
    """Finding stems by their relative log density (RLD)."""

    low_m: float = setting(0.5, "m", "The cut begins this far above the ground.", 0, 5)
    high_m: float = setting(4.0, "m", "The cut ends this far above the ground.", 1, 20)
    cell_m: float = setting(0.2, "m", "Side of the cells in which returns are counted.", 0.05, 1)
    full_range_m: float = setting(20.0, "m", "Nearer than this, counts are scaled down in step with range.", 1, 100)
    smoothing_m: float = setting(0.1, "m", "Deviation of the Gaussian filter on the log density.", 0.01, 1)
    ring_inner_m: float = setting(1.7, "m", "Inner radius of the ring that a density is compared with.", 0.2, 10)
    ring_width_m: float = setting(0.4, "m", "Width of that ring.", 0.1, 5)
    threshold: float = setting(0.4, "", "A peak needs a higher RLD than this.", 0, 10)
    separation_m: float = setting(0.5, "m", "Of two peaks nearer than this, the higher is kept.", 0.1, 5)
    roi_m: float = setting(0.25, "m", "Half the side of the square around a peak to which a line is fitted.", 0.05, 1)
    max_spread_m: float = setting(0.055, "m", "A line is rejected if its returns' distances vary more.", 0.01, 1)
    lines: int = setting(20, "", "How many of a scan's most prominent stem lines ICP aligns.", 3, 200)


class TrackingSettings(Section):
    """Finding the sensor's pose from scan to scan."""

    method: Literal["surfaces", "lines"] = setting(
        "surfaces", "", "'lines' is ICP on stem lines alone, as published. 'surfaces' fits returns to stems and ground."
    )
    keyframe_m: float = setting(1.0, "m", "Travel between keyframes, which extend the ground and the map.", 0.05, 5)
    min_range_m: float = setting(0.8, "m", "Nearer returns are dropped.", 0, 10)
    range_noise_m: float = setting(0.02, "m", "Standard deviation of the sensor's ranges.", 0.002, 0.1)
    beam_divergence_mrad: float = setting(
        3.0, "mrad", "The beam's full width: a first guess, until stems show it.", 0, 10
    )
    acceleration_m_s2: float = setting(1.5, "m/s2", "How hard the sensor is typically accelerated.", 0.05, 50)
    turn_acceleration_deg_s2: float = setting(40.0, "deg/s2", "How fast its rate of turn typically changes.", 1, 2000)
    close_loops: bool = setting(True, "", "Correct the map when stems that were seen earlier are recognised.")
    resume_after_s: float = setting(
        10.0, "s", "For so long after a start or a loss, seek the map several times a second; then every 5 m.", 0, 1e6
    )


class MapSettings(Section):
    """The tree map, its grids and its file."""

    file: str = setting("", "", "SQLite file that the map is saved to as the work goes on, and resumed from.")
    prior: str = setting(
        "", "", "An airborne cloud, a result folder of `detect` or a tree list, which places the map and gives heights."
    )
    prior_sigma_m: float = setting(0.3, "m", "By how much the prior itself may lie off on the Earth.", 0, 100)
    prior_year: int = setting(
        0, "", "In which the prior was flown. 0: as its GPS times or a column `year` say.", 0, 2200
    )
    prior_growth_m_per_year: float = setting(
        0.25, "m", "Height growth since the flight, until heights that were measured from the ground show it.", 0, 3
    )
    save_every_s: float = setting(2.0, "s", "How often that file is brought up to date.", 0.1, 3600)
    window_m: float = setting(160.0, "m", "Side of the square around the machine that live grids cover.", 40, 1000)
    dbh_bias_m: float = setting(0.0, "m", "Taken off every diameter of a drive. `tally` measures it.", -0.1, 0.1)
    max_dbh_sigma_m: float = setting(0.03, "m", "A diameter that is less certain than this is left empty.", 0.002, 0.2)
