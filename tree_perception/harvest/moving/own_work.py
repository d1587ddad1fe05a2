"""The crane's head, and the crowns of the trees that it has felled and now draws in."""

import math
from collections import deque

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.harvest.moving.blobs import HANGS_M, PERSON_M, Blob

_FALL_M, _FALL_RETURNS, _CROWN_M = 4.0, 8, 2.0  # so many returns that move so high, so near each other, are a tree
_AGAIN_S, _SAME_WAY = 0.5, 0.25  # it is seen again so soon, and within so many radians; stirring foliage is not
_DRAWN_S = 30.0  # after its fall, in which a tree is drawn through the head
_LANDING_LOOKS, _LANDING_M, _LEFT_OVERHEAD = 4, 1.5, 0.15  # a crown was seen so lately right above where it now lies
_FULL_VIEW_M = 8.0  # beyond which fewer returns must do
_WIDE_M = 1.0  # and is wider than a person or the head
_LYING_M, _LYING_S, _LANDED_S = 3.0, 1.5, 8.0  # what moves so near it so soon is more of it, for so long in all
_HEAD_S, _HEAD_M = 1.0, 0.2  # the head is on the move if it has come so far within so long
_TOWARDS = 0.8  # cosine between a velocity and the way to the head


class OwnWork:
    """Places are x + iy in odom."""

    def __init__(self, reach_m: float) -> None:
        self._reach_m = reach_m
        self._head: complex | None = None
        self._head_places: deque[tuple[float, complex]] = deque(maxlen=4)  # with their times
        self._last = (-np.inf, 0j)  # when and which way something last seemed to fall
        self._falls: deque[tuple[float, complex, complex]] = deque(maxlen=20)  # when, the head, and the way from there
        self._looks: deque[tuple[Floats, list[complex]]] = deque(maxlen=_LANDING_LOOKS)  # what moved: high, and low
        self._crowns: deque[tuple[float, float, complex]] = deque(maxlen=40)  # when it landed, was last seen, and where

    def add(self, blobs: list[Blob], points: Floats, heights: Floats, position: Floats, time_s: float) -> None:
        """Take what has moved at one look. `points` (n, 3) are from the sensor's `position`."""
        sensor = complex(*position[:2])
        self._note_landings(blobs, points[heights > PERSON_M, :2] @ np.array([1, 1j]) + sensor, sensor, time_s)
        if heads := [blob for blob in blobs if blob.top_m > PERSON_M and abs(blob.centre - sensor) <= self._reach_m]:
            self._head = max(heads, key=lambda blob: len(blob.points)).centre
            self._head_places.append((time_s, self._head))
        if np.count_nonzero(high := heights > _FALL_M) < _FALL_RETURNS:
            return
        head = sensor if self._head is None or abs(self._head - sensor) > self._reach_m else self._head
        places = points[high, :2] @ np.array([1, 1j])
        places = places[np.abs(places) > abs(head - sensor) + _CROWN_M]  # the boom is nearer
        places = places[:: 1 + len(places) // 50]
        near = (np.abs(places[:, None] - places) < _CROWN_M).sum(axis=1)
        if near.max(initial=0) >= _FALL_RETURNS:
            way = places[near.argmax()] + sensor - head
            (last_s, last_way), self._last = self._last, (time_s, way := way / abs(way))
            if time_s - last_s < _AGAIN_S and abs(way - last_way) < _SAME_WAY:
                self._falls.append((time_s, head, way))

    def has_landed(self, place: complex, time_s: float) -> bool:
        """Whether something is part of a crown that has just come down. If so, the crown is followed by it."""
        for landed_s, seen_s, crown in self._crowns:
            if time_s - landed_s < _LANDED_S and time_s - seen_s < _LYING_S and abs(place - crown) < _LYING_M:
                self._crowns.append((landed_s, time_s, place))
                return True
        return False

    def tows(self, place: complex, velocity: complex, time_s: float) -> bool:
        """Whether something follows the head: it makes straight for it, while the head moves the same way."""
        recent = [head for seen_s, head in self._head_places if time_s - seen_s <= _HEAD_S]
        if not recent or abs(moved := recent[-1] - recent[0]) < _HEAD_M:
            return False
        ways = (moved, recent[-1] - place)
        return all((velocity * way.conjugate()).real > _TOWARDS * abs(velocity) * abs(way) for way in ways)

    def draws(self, place: complex, velocity: complex, time_s: float) -> bool:
        """Whether something is on the line along which a tree has just fallen, and on its way to the head."""
        return any(
            (along := (place - head) / way).real > 0
            and abs(along.imag) < _CROWN_M
            and -(velocity / way).real > _TOWARDS * abs(velocity)
            for fell_s, head, way in self._falls
            if time_s - fell_s < _DRAWN_S
        )

    def _note_landings(self, blobs: list[Blob], high: Floats, sensor: complex, time_s: float) -> None:
        """A lidar that looks level sees only the end of a fall: something wide lies where it was overhead just now."""
        for blob in blobs if len(self._looks) == _LANDING_LOOKS else ():
            least = _FALL_RETURNS * (_FULL_VIEW_M / max(abs(blob.centre - sensor), _FULL_VIEW_M)) ** 2
            if blob.top_m > PERSON_M or np.count_nonzero(blob.heights < HANGS_M) < least:
                continue
            highs = [*(earlier for earlier, _ in self._looks), high]
            *before, now = (np.count_nonzero(np.abs(places - blob.centre) < _LANDING_M) for places in highs)
            has_sunk = max(before) >= least and now <= _LEFT_OVERHEAD * max(before)
            was_there = any(abs(low - blob.centre) < _LANDING_M for low in self._looks[0][1])
            if has_sunk and not was_there and math.hypot(*np.ptp(blob.points[:, :2], axis=0)) >= _WIDE_M:
                self._crowns.append((time_s, time_s, blob.centre))
        self._looks.append((high, [blob.centre for blob in blobs if blob.top_m <= PERSON_M]))
