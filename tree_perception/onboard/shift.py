"""A shift: all that is tracked from opening the map to closing or resetting it, with its times and its events."""

import math
from collections.abc import Callable

from tree_perception.core.events import Event, EventLog
from tree_perception.mapping.keyframe import ScanPose
from tree_perception.mapping.piece import latest_stamp_s
from tree_perception.mapping.pieces import Pieces

_PARTED = "A place in the map that had been recognised proved to be a like one, and was given up."
_OLDER = (
    "The scans' stamps lie before the latest that the map has seen: this is an older recording, or the lidar's clock "
    "has started again. It takes no felling back, and its times cannot be compared with those of earlier shifts."
)


class Shift:
    """`on_event` is told each row of `events.csv`."""

    def __init__(self, pieces: Pieces, on_event: Callable[[Event], None]) -> None:
        self._pieces, self.events = pieces, EventLog(pieces.properties, pieces.shift, on_event)
        self.began_s = math.nan  # the stamp of the first scan
        self.clock_set_s = -math.inf  # when the lidar's clock was last set back
        self._is_older = False

    def note_stretch(self, pose: ScanPose) -> None:
        """Odometry has begun, or begun again, with this pose."""
        if math.isnan(self.began_s):
            self.began_s, self._is_older = pose.stamp_s, pose.stamp_s < latest_stamp_s(self._pieces.others.values())
            self.events.add("shift_began", time_s=pose.stamp_s)
        else:
            self.events.add("tracking_lost")
            self.events.add("tracking_resumed", time_s=pose.stamp_s)

    def note_pose(self, pose: ScanPose) -> None:
        """Move the events' clock on."""
        if pose.clock_was_set:
            self.clock_set_s = pose.stamp_s
        self.events.stamp_s = pose.stamp_s
        for distance_m in pose.new_movers_m:
            self.events.add("something_moves", detail=f"{distance_m:.1f} m away")

    def note_joins(self, before: set[int], now: set[int]) -> None:
        """Take the numbers of the pieces that were joined to the current one, and of those that are."""
        for event, numbers in (("pieces_parted", before - now), ("pieces_joined", now - before)):
            for number in sorted(numbers):
                self.events.add(event, detail=f"piece {number}")

    def warnings(self) -> list[str]:
        """For the result."""
        return [text for text, holds in ((_PARTED, self._pieces.parted), (_OLDER, self._is_older)) if holds]
