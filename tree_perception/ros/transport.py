"""The middleware's settings for a process that is about to be started. They differ with the ROS distribution."""

import os
from contextlib import suppress
from pathlib import Path

CURRENT, UNTIL_JAZZY = "FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"
ON_FAST_DDS_2 = ("humble", "iron", "jazzy")
LOOPBACK_PROFILE = "fastdds_large_clouds_localhost.xml"
SOCKET_PROFILE, SOCKET_BYTES = Path(__file__).with_name("fastdds_roomy_socket.xml"), 4 << 20
SOCKET_LIMIT = Path("/proc/sys/net/core/rmem_max")
# Fast DDS reads these from the working folder, and these variables say how the user wants it to send.
UNNAMED_PROFILES = ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml")
CHOICES = ("FASTDDS_BUILTIN_TRANSPORTS", "ROS_DISCOVERY_SERVER")


def profile_environment(profile: Path) -> dict[str, str]:
    """What to add to the environment so that `profile` is used. Nothing, if the user has a profile of their own."""
    if CURRENT in os.environ or UNTIL_JAZZY in os.environ:
        return {}
    distribution = os.environ.get("ROS_DISTRO")
    # Humble adds a loopback transport to the profile's, whose own would still reach the network.
    if distribution == "humble" and os.environ.get("ROS_LOCALHOST_ONLY") == "1":
        profile = profile.with_name(LOOPBACK_PROFILE)
    return {UNTIL_JAZZY if distribution in ON_FAST_DDS_2 else CURRENT: str(profile)}


def socket_environment() -> dict[str, str]:
    """What lets a node take whole clouds from a driver that has no profile.

    Nothing if the user has chosen how to send, or if the system allows no socket so large.
    """
    chosen = any(map(os.environ.get, CHOICES)) or os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    with suppress(OSError, ValueError):
        if not (chosen or any(Path(name).exists() for name in UNNAMED_PROFILES)):
            return profile_environment(SOCKET_PROFILE) if int(SOCKET_LIMIT.read_text()) >= SOCKET_BYTES else {}
    return {}


def loopback_environment() -> dict[str, str]:
    """What keeps ROS on this machine. Humble knows only the second variable, and later releases warn of it."""
    on_humble = os.environ.get("ROS_DISTRO") == "humble"
    return {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"} | ({"ROS_LOCALHOST_ONLY": "1"} if on_humble else {})
