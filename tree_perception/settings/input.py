"""Settings: how recordings and clouds are read."""

from typing import Literal

from tree_perception.settings.base import Section, setting


class InputSettings(Section):
    """How recordings and clouds are read."""

    topic: str = setting("", "", "Cloud or packet topic to read from a bag. Empty: `velodyne_points`, or the largest.")
    frame: str = setting("", "", "Frame of the lidar to follow, if a topic has several. Empty: the first that comes.")
    sweep_s: float = setting(
        0.1,
        "s",
        "Longest time for one turn of the sensor. It gives times to points that have none, and spaces the scans "
        "of a folder without `times.txt`. 0: the clouds are deskewed, and no point's time is used.",
        0,
        1,
    )
    stamp_at: Literal["auto", "start", "middle", "end"] = setting(
        "auto",
        "",
        "The moment of the sweep that a scan's stamp marks, for points without times of their own. "
        "`auto`: as the driver does that the topic or frame names, and otherwise the end.",
    )
    velodyne_model: str = setting(
        "", "", "Model that sent raw Velodyne packets, such as `VLP16` or `HDL64E_S3`. Empty: read from the packets."
    )
    velodyne_calibration: str = setting("", "", "Calibration file for raw Velodyne packets. Empty: the model's own.")
    ouster_metadata: str = setting(
        "", "", "The sensor's JSON file, for raw Ouster packets. Empty: the bag's topic, or the file beside them."
    )
    unit: Literal["auto", "m", "cm", "mm", "ft", "us-ft"] = setting(
        "auto",
        "",
        "Unit of a survey's coordinates. `auto`: the one that its file declares, or else metres. "
        "`mm` and `cm` also apply to a drive whose ranges cannot be metres.",
    )
    z_unit: Literal["auto", "m", "cm", "mm", "ft", "us-ft"] = setting(
        "auto", "", "Unit of a survey's z alone, where it is not that of x and y."
    )
    crs: str = setting("", "", "Coordinate system of a survey, such as `EPSG:3067`. Empty: the one in the file.")
    max_points: int = setting(2_000_000_000, "", "Most points that one survey file may hold.", 1)
