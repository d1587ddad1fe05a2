"""The crane and its head: what hangs within reach, higher than a person, and moves about with the machine.

A crane reaches in and out, so it has no fixed place before the sensor. It is followed as a cluster instead. When it
touches a tree or the ground the two are one cluster, which then counts as an obstacle: the safe way to be wrong.
"""

import math

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.motion import Motion
from tree_perception.sensors.lidar.clusters import Clusters

_HANGS_M, _TALL_M = 0.5, 2.4
_LEAST_RETURNS = 25
_FOLLOW_M = 1.0  # that a part moves before the sensor from one keyframe to the next
_MOVED_M = 0.15
_OWN, _MOST = 2, 8  # keyframes on which it was seen to move, less those on which it stayed behind


class Crane:
    """The hanging clusters of the last keyframe, and how each has moved."""

    def __init__(self, reach_m: float) -> None:
        self._reach_m = reach_m
        self._in_sensor, self._in_odom, self._scores = np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0)
        self._position: Floats = np.zeros(3)

    def learn(self, clusters: Clusters, motion: Motion) -> None:
        """Follow the hanging clusters into a new keyframe."""
        centres = clusters.centres[self._hanging(clusters)]
        in_sensor, in_odom = centres @ motion.rotation, centres + motion.position
        scores = np.zeros(len(centres))
        driven = math.dist(motion.position, self._position) > 2 * _MOVED_M
        for k, earlier in enumerate(_nearest(in_sensor, self._in_sensor, _FOLLOW_M)):
            if earlier >= 0:
                stayed = _nearest(in_odom[k : k + 1] * [1, 1, 0], self._in_odom * [1, 1, 0], _MOVED_M)[0] >= 0
                scores[k] = np.clip(self._scores[earlier] + (-int(driven) if stayed else 1), 0, _MOST)
        # A part that has merged with something else for a moment is waited for.
        missing = (_nearest(self._in_sensor, in_sensor, _FOLLOW_M) < 0) & (self._scores > _OWN)
        self._in_sensor = np.vstack([in_sensor, self._in_sensor[missing]])
        self._in_odom = np.vstack([in_odom, self._in_odom[missing]])
        self._scores, self._position = np.append(scores, self._scores[missing] - 1), motion.position

    def returns(self, clusters: Clusters, motion: Motion) -> Mask:
        """Which returns of a sweep are the crane's."""
        hanging, own = self._hanging(clusters), np.zeros(len(clusters.counts) + 1, bool)
        parts = self._in_sensor[self._scores >= _OWN]
        own[hanging] = _nearest(clusters.centres[hanging] @ motion.rotation, parts, _FOLLOW_M) >= 0
        return own[clusters.labels]

    def _hanging(self, clusters: Clusters) -> Ints:
        (low, high), near = clusters.spans.T, np.hypot(*clusters.centres[:, :2].T) < self._reach_m
        return np.flatnonzero((low > _HANGS_M) & (high > _TALL_M) & near & (clusters.counts >= _LEAST_RETURNS))


def _nearest(points: Floats, others: Floats, within_m: float) -> Ints:
    """For each of `points`, the nearest of `others`; -1 if none is that near."""
    apart = np.column_stack([np.full(len(points), within_m), np.linalg.norm(points[:, None] - others, axis=2)])
    return apart.argmin(axis=1) - 1
