"""Choosing a Fast DDS profile for a process that is about to be started."""

import os
from pathlib import Path

CURRENT, UNTIL_JAZZY = "FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"


def profile_environment(profile: Path) -> dict[str, str]:
    """What to add to the environment so that `profile` is used. Nothing, if the user has a profile of their own."""
    if CURRENT in os.environ or UNTIL_JAZZY in os.environ:
        return {}
    return {UNTIL_JAZZY if os.environ.get("ROS_DISTRO") == "jazzy" else CURRENT: str(profile)}
