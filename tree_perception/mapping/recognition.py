"""The evidence on which one piece of a map joins another: the pattern of their stems, or GNSS that places both."""

import math
from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.geometry.anchor import Anchor
from tree_perception.core.geometry.poses import UP, apply, inverse, rotation_from_vector, transform
from tree_perception.mapping.piece import Piece
from tree_perception.stems.alignment import align_stems
from tree_perception.stems.records import Landmarks

AROUND_M = 28.0  # of the machine, within which the stems in view stand
DRIFT_M, DRIFT_RAD = 1.0, 0.15  # by which the map may be off even where it has just been tied
_MOST_SOUGHT = 50  # of the surest stems in view
_HINT_SIGMAS, _HINT_LEVER_M = 3.0, 5.0
MOST_EARTH_M, _EARTH_TILT_RAD = 4.0, 0.01  # deviations of a join by GNSS: at most; and of two level frames


@dataclass(frozen=True)
class Match:
    """Where a node's odom lies in another piece."""

    node: int
    piece_from_odom: Floats
    at: Floats  # (3,) the place in that odom at which `sigmas` hold
    sigmas: Floats  # (6,) m and rad
    by_stems: bool = True  # else by GNSS


@dataclass(frozen=True)
class Hint:
    """A rough guess of where odom lies in a piece, made when the sensor was `at` a place in odom."""

    piece_from_odom: Floats
    at: Floats
    sigma_m: float
    sigma_rad: float


def hint(piece_from_sensor: Floats, odom_from_sensor: Floats, sigma_m: float, sigma_rad: float) -> Hint:
    """From the sensor's pose in both frames. Of the first, x, y and the heading count."""
    (a, b), (c, d) = (piece_from_sensor[:3, :3] @ odom_from_sensor[:3, :3].T)[:2, :2]
    turn, at = rotation_from_vector(UP * math.atan2(c - b, a + d)), odom_from_sensor[:3, 3]
    return Hint(transform(turn, piece_from_sensor[:3, 3] - turn @ at), at, sigma_m, sigma_rad)


def surest(seen: Landmarks, change: Floats, among: Mask | None = None) -> Landmarks:
    """The stems that are worth seeking, in another frame."""
    best = np.argsort(seen.sigmas_m, kind="stable")
    best = (best if among is None else best[among[best]])[:_MOST_SOUGHT]
    upward = seen.leans[best] @ change[:3, :2].T + change[:3, 2]
    leans = upward[:, :2] / upward[:, 2:]
    return Landmarks(apply(change, seen.centres[best]), leans, seen.radii_m[best], seen.sigmas_m[best])


def anywhere(piece: Piece, seen: Landmarks, node: int, level_from_odom: Floats) -> Match | None:
    """Look for the stems `seen`, in the odom of `node`, in all of a piece."""
    return _match(surest(seen, level_from_odom), piece.landmarks, node, level_from_odom, np.inf, np.pi)


def near_hint(piece: Piece, seen: Landmarks, node: int, here: Floats, guess: Hint) -> Match | None:
    """The same around a hint, from `here` in odom. Among fewer poses, a like pattern elsewhere does not matter."""
    turn_rad = min(_HINT_SIGMAS * guess.sigma_rad + DRIFT_RAD, math.pi)
    lever_m = _HINT_LEVER_M + math.dist(here[:2], guess.at[:2])
    shift_m, marks = _HINT_SIGMAS * guess.sigma_m + DRIFT_M + min(turn_rad, 2) * lever_m, piece.landmarks
    near = np.linalg.norm((marks.centres - apply(guess.piece_from_odom, here))[:, :2], axis=1) <= AROUND_M + shift_m
    return _match(surest(seen, guess.piece_from_odom), marks[near], node, guess.piece_from_odom, shift_m, turn_rad)


def on_the_earth(piece: Piece, anchor: Anchor, way: Floats, node: int, map_from_odom: Floats) -> Match | None:
    """By the anchors alone, if the `way` (n, 3) so far, in the anchored frame, has kept clear of the piece's stems.

    Where the two overlap, metres of error would list each tree twice: there the stems must be recognised.
    """
    if (other := piece.anchor) is None:
        return None
    piece_from_map = other.map_from(anchor)
    places = apply(piece_from_map, way)
    sigma_m = math.hypot(anchor.sigma_m(way[-1]), other.sigma_m(places[-1]))
    sigma_rad = math.sqrt(anchor.covariance[2, 2] + other.covariance[2, 2])
    stems = piece.landmarks.centres[:, :2]
    apart_m = min(np.linalg.norm(stems - place[:2], axis=1).min(initial=np.inf) for place in places)
    if sigma_m > MOST_EARTH_M or apart_m < AROUND_M + 3 * sigma_m:
        return None
    sigmas = np.array([sigma_m, sigma_m, 3 * sigma_m, _EARTH_TILT_RAD, _EARTH_TILT_RAD, sigma_rad])
    return Match(node, piece_from_map @ map_from_odom, apply(inverse(map_from_odom), way[-1]), sigmas, by_stems=False)


def _match(
    source: Landmarks, target: Landmarks, node: int, source_from_odom: Floats, shift_m: float, turn_rad: float
) -> Match | None:
    if (found := align_stems(source, target, shift_m, turn_rad)) is None:
        return None
    at = apply(inverse(source_from_odom), found.middle)
    return Match(node, found.target_from_source @ source_from_odom, at, found.sigmas)
