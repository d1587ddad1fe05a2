"""The crane and its head: what hangs within reach, higher than a person, and moves about with the machine.

A crane reaches in and out, so it has no fixed place before the sensor. It is followed as a cluster instead. When it
touches a tree or the ground the two are one cluster, which then counts as an obstacle: the safe way to be wrong.

A tree whose foot is hidden hangs too, and its middle wanders as the view changes, but it gets nowhere. So what counts
is how far a cluster has come in all, and not how often it has stirred. Until then it is mapped, as is a head that
keeps its place while the crane draws in. Once it proves to be the crane's, those places are given back.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.motion import Motion
from tree_perception.sensors.lidar.clusters import Clusters

_HANGS_M, _TALL_M = 0.5, 2.4
_LEAST_RETURNS = 25
_FOLLOW_M = 1.0  # that a part moves before the sensor from one keyframe to the next
_STILL_M = 0.15
_WANDER_M = 0.8  # further than the middle of what is seen of a tree
_LEAST_MOVES = 2  # one may be a neighbour that took a cluster's place in the view
_LEFT_BEHIND_M = 1.5  # of driving, over which a part of the machine cannot stay where it is
_MOST_UNSEEN = 6  # keyframes for which a part that has merged with something else is waited for


@dataclass
class _Part:
    in_sensor: Floats  # (3,)
    xy: Floats  # (2,) in odom
    home: Floats  # (2,) where it was when it was last taken to stand
    rest: Floats  # (2,) where it came last to a new place
    rest_from: Floats  # (3,) and where the sensor was then
    moves: int = 0
    own: bool = False
    unseen: int = 0
    mapped: list[Floats] = field(default_factory=list)  # its places (2,) since `home`, while it was not its own

    def follow(self, in_sensor: Floats, xy: Floats, position: Floats) -> None:
        self.moves += math.dist(xy, self.xy) > _STILL_M / 2
        self.in_sensor, self.xy, self.unseen = in_sensor, xy, -1
        self.own |= self.moves >= _LEAST_MOVES and math.dist(xy, self.home) > _WANDER_M
        if math.dist(xy, self.rest) > _WANDER_M:
            self.rest, self.rest_from = xy, position
        elif math.dist(position, self.rest_from) > _LEFT_BEHIND_M:
            self.home, self.rest, self.rest_from, self.moves, self.own = xy, xy, position, 0, False
            self.mapped = []
        if not (self.own or any(math.dist(xy, place) < _STILL_M for place in self.mapped)):
            self.mapped.append(xy)


class Crane:
    """The hanging clusters of the last keyframe, and how each has moved."""

    def __init__(self, reach_m: float) -> None:
        self._reach_m, self._parts = reach_m, list[_Part]()

    def learn(self, clusters: Clusters, motion: Motion) -> Floats:
        """Follow the hanging clusters into a new keyframe: those that stayed in odom first, then the others.

        Returns where in odom (n, 3) the parts were that have only now proved to be the crane's.
        """
        centres, parts, position = clusters.centres[self._hanging(clusters)], self._parts, motion.position
        in_sensor, xy = centres @ motion.rotation, (centres + position)[:, :2]
        stayed = _nearest(xy, np.reshape([part.xy for part in parts], (-1, 2)), _STILL_M)
        before = np.reshape([part.in_sensor for part in parts], (-1, 3))
        before[stayed[stayed >= 0]] = np.inf
        for k, earlier in enumerate(np.where(stayed >= 0, stayed, _nearest(in_sensor, before, _FOLLOW_M)).tolist()):
            if earlier >= 0 and parts[earlier].unseen >= 0:
                parts[earlier].follow(in_sensor[k], xy[k], position)
            else:  # new, or split off
                own = earlier >= 0 and parts[earlier].own
                parts.append(
                    _Part(
                        in_sensor[k], xy[k], xy[k], xy[k], position, own=own, unseen=-1, mapped=[] if own else [xy[k]]
                    )
                )
        places = []
        for part in parts:
            part.unseen += 1
            if part.own:
                places += [(*place, 0.0) for place in part.mapped]
                part.mapped = []
        self._parts = [part for part in parts if part.unseen <= _MOST_UNSEEN * part.own]
        return np.reshape(places, (-1, 3))

    def returns(self, clusters: Clusters, motion: Motion) -> Mask:
        """Which returns of a sweep are the crane's."""
        hanging, own = self._hanging(clusters), np.zeros(len(clusters.counts) + 1, bool)
        parts = np.reshape([part.in_sensor for part in self._parts if part.own], (-1, 3))
        own[hanging] = _nearest(clusters.centres[hanging] @ motion.rotation, parts, _FOLLOW_M) >= 0
        return own[clusters.labels]

    def _hanging(self, clusters: Clusters) -> Ints:
        (low, high), near = clusters.spans.T, np.hypot(*clusters.centres[:, :2].T) < self._reach_m
        return np.flatnonzero((low > _HANGS_M) & (high > _TALL_M) & near & (clusters.counts >= _LEAST_RETURNS))


def _nearest(points: Floats, others: Floats, within_m: float) -> Ints:
    """For each of `points`, the nearest of `others`; -1 if none is that near."""
    apart = np.column_stack([np.full(len(points), within_m), np.linalg.norm(points[:, None] - others, axis=2)])
    return apart.argmin(axis=1) - 1
