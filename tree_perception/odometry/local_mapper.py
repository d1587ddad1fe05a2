"""Keeping the local map up to date: which scans it learns from, and when ground and new stems are sought."""

import math
from collections import defaultdict
from dataclasses import dataclass

from tree_perception.core.arrays import Floats
from tree_perception.core.motion import Motion
from tree_perception.core.pace import Pace
from tree_perception.ground.planarized import Planarized
from tree_perception.odometry.local_map import map_of_one_scan
from tree_perception.odometry.structure import Structure
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.sensors.lidar.viewpoints import Viewpoints
from tree_perception.settings import Settings

_FIRST_SCANS = 5  # which are all learnt from
_TENDING_M = 0.5  # a stem that is sought less often gets too few returns before it is passed
_TIN_M, _TIN_S = 0.9, 2.0
_LEARNT_PER_S = 750_000  # returns of each lidar, at most: a little more than one of 32 beams sends


@dataclass
class _Paces:
    """Of one lidar."""

    learning: Pace
    tending: Pace  # of the stems: dropping, regrouping and seeking them
    keyframes: Pace
    ground: Pace  # of the TINs, which are needed only where new ground comes into view
    scans: int = 0
    learnt_s: float = -math.inf


class LocalMapper:
    """Begins a `local` map from one scan. It takes the `room_for_returns` of one that is done with."""

    def __init__(self, settings: Settings, returns: Returns, motion: Motion, room: Floats) -> None:
        self._settings, self._room = settings, room
        self.begin_again(returns, motion)
        keyframe_m = settings.tracking.keyframe_m
        self._paces: dict[int, _Paces] = defaultdict(
            lambda: _Paces(
                learning=Pace(min(0.24, keyframe_m), 4.0, 0.5),
                tending=Pace(_TENDING_M, 15.0, 1.0),
                keyframes=Pace(keyframe_m, 15.0, 1.0),
                ground=Pace(_TIN_M, 15.0, _TIN_S),
            )
        )

    def begin_again(self, returns: Returns, motion: Motion) -> None:
        """Make the local map anew from one scan."""
        self.local, self.structure = map_of_one_scan(returns, motion, self._settings, self._room), Structure()
        self._viewpoints = Viewpoints()

    def is_due(self, returns: Returns, motion: Motion, time_s: float) -> bool:
        """Whether to `learn` from a scan. Ask once for each."""
        paces = self._paces[returns.lidar]
        paces.scans += 1
        affordable = len(returns.points) < _LEARNT_PER_S * (time_s - paces.learnt_s)
        return (affordable and paces.learning.due(motion, time_s)) or paces.scans <= _FIRST_SCANS

    def learn(self, returns: Returns, motion: Motion, time_s: float) -> Planarized | None:
        """Add a registered scan. Returns it with its ground if it is a keyframe."""
        local, paces, sweep = self.local, self._paces[returns.lidar], place(returns, motion)
        paces.learnt_s = time_s
        look, is_keyframe = self._viewpoints.add(sweep), paces.keyframes.due(motion, time_s)
        if look.is_new:
            has_ground = paces.scans == 1 and not returns.lidar  # the map was begun with that of its first scan
            if is_keyframe and paces.ground.due(motion, time_s) and not has_ground:
                local.find_ground(sweep)
            heights = local.learn(local.view(sweep), look)
        elif is_keyframe:  # only a stem that has gone is news
            heights = local.ground.heights(sweep)
            local.check(local.view(sweep))
        else:
            return None
        if paces.tending.due(motion, time_s) or is_keyframe:
            local.tend_stems(motion.position, look.is_new)
        if not is_keyframe:
            return None
        self.structure.remember(sweep, heights)
        return local.planarized(sweep, heights, look)
