"""The front end's watch for moving things: one for each lidar, and a map that is kept clear of what they find."""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.motion import Motion
from tree_perception.core.records import Scan
from tree_perception.harvest.moving.watch import LOOK_S, MovingThing, Watch
from tree_perception.mapping.keyframe import Keyframe
from tree_perception.odometry.records import Odometry
from tree_perception.sensors.lidar.sweep import Returns, place
from tree_perception.sensors.machine.body import Body
from tree_perception.settings import Settings

_SAME_M = 1.0  # within which two lidars have seen one thing


class MovingThings:
    """`things` are those in the work zone now, and `reported` holds the ids of all that have been."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._ids, self._stretch = settings, count(1), 0
        self._watches: dict[str, Watch] = {}
        self._scan: Scan | None = None
        self.things: list[MovingThing] = []
        self.reported: set[int] = set()
        self._new_m: list[float] = []

    def look(self, scan: Scan, returns: Returns, odometry: Odometry, body: Body, stretch: int, time_s: float) -> None:
        """Bring `things` up to date with a scan that has a pose, unless that has been done."""
        if scan is self._scan or not self._settings.moving.detect:
            return
        self._scan, motion = scan, odometry.motion

        def heights(points: Floats) -> Floats:
            timed, found = np.zeros((len(points), 4), np.float32), np.empty(len(points), np.float32)
            timed[:, :3] = points
            sweep = place(Returns(timed, 0.0), Motion(np.eye(3), motion.position))
            found[sweep.source] = odometry.heights(sweep)
            if (blind := np.isnan(found)).any():  # a narrow view shows no ground near the machine
                found[blind] = body.heights(points[blind] @ motion.rotation)
            return found

        self._watches = {
            lidar: watch
            for lidar, watch in self._watches.items()
            if stretch == self._stretch and time_s - watch.time_s < 4 * LOOK_S
        }
        if scan.frame_id not in self._watches:
            self._watches[scan.frame_id] = Watch(self._settings, self._ids)
        self._watches[scan.frame_id].add(returns, motion, time_s, heights)
        self._stretch, self.things = stretch, []
        for watch in self._watches.values():
            self.things += [
                thing
                for thing in watch.things()
                if all(math.dist(thing.centre, other.centre) > _SAME_M for other in self.things)
            ]
        self.things.sort(key=lambda thing: thing.distance_m)
        self._new_m += [thing.distance_m for thing in self.things if thing.id not in self.reported]
        self.reported.update(thing.id for thing in self.things)

    def take_new(self) -> tuple[float, ...]:
        """The distance of each thing that has first been reported since the last call."""
        new_m, self._new_m = tuple(self._new_m), []
        return new_m

    def cleared(self, keyframe: Keyframe) -> Keyframe:
        """The keyframe without the returns of moving things, and with the places where they were before."""
        if (view := keyframe.view) is None:
            return keyframe
        for watch in self._watches.values():
            if (covered := watch.covers(view.sweep.points, view.sweep.position)) is not None:
                view = replace(view, heights=np.where(covered, np.float32(np.nan), view.heights))
        trails = [watch.take_trail() for watch in self._watches.values()]
        return replace(keyframe, view=view, own_places=np.vstack([keyframe.own_places, *trails]))
