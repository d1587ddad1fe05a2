"""The middleware's settings for a process that is about to be started. They differ with the ROS distribution."""

import os
from pathlib import Path

CURRENT, UNTIL_JAZZY = "FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"
ON_FAST_DDS_2 = ("humble", "iron", "jazzy")
LOOPBACK_PROFILE = "fastdds_large_clouds_localhost.xml"


def profile_environment(profile: Path) -> dict[str, str]:
    """What to add to the environment so that `profile` is used. Nothing, if the user has a profile of their own."""
    if CURRENT in os.environ or UNTIL_JAZZY in os.environ:
        return {}
    distribution = os.environ.get("ROS_DISTRO")
    # Humble adds a loopback transport to the profile's, whose own would still reach the network.
    if distribution == "humble" and os.environ.get("ROS_LOCALHOST_ONLY") == "1":
        profile = profile.with_name(LOOPBACK_PROFILE)
    return {UNTIL_JAZZY if distribution in ON_FAST_DDS_2 else CURRENT: str(profile)}


def loopback_environment() -> dict[str, str]:
    """What keeps ROS on this machine. Humble knows only the second variable, and later releases warn of it."""
    on_humble = os.environ.get("ROS_DISTRO") == "humble"
    return {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"} | ({"ROS_LOCALHOST_ONLY": "1"} if on_humble else {})
