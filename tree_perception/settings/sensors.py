"""Settings: the machine's other sensors."""

import math

from pydantic import field_validator

from tree_perception.settings.base import Section, setting

AUTO, NONE = "auto", "none"


class SensorSettings(Section):
    """An IMU, GNSS, more lidars and the machine's own odometry. None of them is needed."""

    imu: str = setting(AUTO, "", "Topic of the IMU, or `none`. `auto`: the one in a bag; for the node, `imu`.")
    gnss: str = setting(AUTO, "", "Topic of the fixes, or `none`. `auto`: the one in a bag; for the node, `fix`.")
    odometry: str = setting("", "", "Topic of the machine's own odometry, which carries the pose past a blinded lidar.")
    extra_lidars: tuple[str, ...] = setting(
        (), "", "Topics of further lidars. Empty: every other one in a bag, unless `input.topic` is set."
    )
    mounts: str = setting(
        "",
        "m, deg",
        "Sensors in the main lidar's frame, each as 'frame x y z roll pitch yaw', with semicolons between them. "
        "They take the place of what `/tf_static` says.",
    )
    imu_bias_m_s2: float = setting(
        0.05, "m/s2", "Typical bias of the accelerometer. Until the machine has turned, it limits the levelling.", 0, 2
    )
    crs: str = setting(
        "", "", "Coordinate system of a drive's GeoPackage and rasters, such as `EPSG:3067`. Empty: the UTM zone."
    )

    @field_validator("mounts")
    @classmethod
    def _holds_mounts(cls, text: str) -> str:
        given_mounts(text)
        return text


def given_mounts(text: str) -> dict[str, list[float]]:
    """The six numbers of each frame in `sensors.mounts`."""
    mounts = {}
    for part in filter(str.strip, text.split(";")):
        try:
            frame, *words = part.replace(",", " ").split()
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = []
        if len(numbers) != 6 or not all(map(math.isfinite, numbers)):
            raise ValueError(
                f"'{part.strip()}' is not a mount: give a frame, then x y z in m and roll pitch yaw in deg"
            )
        mounts[frame.lstrip("/")] = numbers
    return mounts
