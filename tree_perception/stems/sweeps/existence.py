"""The probability that a followed stem is a tree, from the rays that hit it, pass through it and pass beside it.

A tree is solid, bare, free-standing, rooted and tall. Each property has its own rival (foliage, a wall, the harvester's
head, a person) and its own odds, and the confidence is the product of their probabilities.
"""

from typing import NamedTuple

import numpy as np

from tree_perception.core.arrays import Floats, Mask
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.stems import shape
from tree_perception.stems.sweeps.followed import FollowedStems
from tree_perception.stems.sweeps.rays import BUTT, BUTT_THROUGH, FLANK, FOOT, LEFT, ON, OVER, RIGHT, THROUGH, UNDER
from tree_perception.stems.sweeps.walls import WALL_SHARE, built_up, clutter, ridge_shares

LISTED = 0.5  # from this confidence on, a stem is in the tree list
SURE = 0.9  # and from this on it may be advised for cutting, or called felled


class _Test(NamedTuple):
    """Rays are of two kinds. How large a share the first kind has at a tree, and at its rival."""

    tree: float
    rival: float
    prior: float  # the log odds before any ray
    worth: float = 1.0  # of a ray against an independent one


_SOLID = _Test(0.88, 0.6, 0.0)  # end on it, or pass through
_BARE = _Test(0.82, 0.5, -4.5)  # end on it, or just outside
_FREE = _Test(0.3, 0.04, 0.0)  # pass its more closed side, or end there
_ROOTED = _Test(0.65, 0.1, 1.5, 0.5)  # end on its foot, or pass under; the foot's place is partly a guess
_RAYS_A_VIEWPOINT, _MOST_RAYS = 30, 120  # that are independent: more share their errors
_BEST = 0.995  # no number of rays rules out a rival that the tests do not know

_WALL_DOUBT = 0.02
_CLOSED_ODDS = -3.0  # that a side can give at most, since a ray into the open gives no return
_OPEN_ODDS, _FENCE_M = (
    4.0,
    3.5,
)  # rays pass through a fence too; as much again for each metre that a stem rises above one
_MOST_CLUTTER, _CLUTTER_DOUBT = 0.6, 0.05  # around a tree in a street
_BUILT_LEAN = 0.2  # beyond which nothing that was built leans, even on a map that is not level
_POST_RADIUS_M = 0.125  # of the thickest lamp posts
_LEAST_TOP_M, _LEAST_LENGTH_M, _HEIGHT_DOUBT_M = 2.3, 1.3, 0.1  # the first is more than a person
_CLEAN_SHARE, _SHARE_DOUBT = 0.8, 0.03  # of its returns that lie on a stem which nothing else would fit so well
_MOST_OVER = 0.02  # of the rays on a stem, that pass above one which goes on out of view
_STAYED_M = 3.0  # of the viewpoints' baseline, each metre of which speaks against something that the machine carries
_PLACED_M, _PLACED_PER_M = 0.06, 0.035  # how well its place must be known; less so for each metre that is hidden
_LEAST_RADIUS_M, _RADIUS_DOUBT_M = 0.02, 0.002
_HUNG_UP_LEAN, _PROP_RISES_M, _TOUCHING_M = 0.3, (1.0, 12.0), 0.45  # the rises are above breast height


def confidences(stems: FollowedStems) -> Floats:
    """From 0 to 1."""
    log_odds = np.array(list(properties(stems).values()))
    standing_alone = _BEST * np.exp(-np.logaddexp(0, -log_odds).sum(axis=0))
    return standing_alone * (1 - _props(stems, standing_alone))


def stem_like(stems: FollowedStems) -> Mask:
    """Which stand as a tree does, whether or not their returns have shown a solid, bare stem."""
    odds = properties(stems)
    stands = np.all([odds[name] > 0 for name in ("free", "rooted", "tall", "thick")], axis=0)
    return stands & (_props(stems, np.ones(len(stems))) == 0)


def like_posts(stems: FollowedStems) -> Mask:
    """Which are posts unless they prove to have a crown.

    The lowest metres of a lamp post and of a bare young pine are alike, so only the place tells which to expect.
    """
    return _maybe_built(stems) & (stems.shapes[:, shape.RADIUS] < _POST_RADIUS_M)


def properties(stems: FollowedStems) -> dict[str, Floats]:
    """The log odds that each stem has each property of a tree."""
    rays, (low_m, high_m), viewpoints = stems.rays.T, stems.spans_m.T, stems.viewpoints
    clean = (stems.shares - _CLEAN_SHARE) / _SHARE_DOUBT
    tall = np.minimum(high_m - _LEAST_TOP_M, high_m - low_m - _LEAST_LENGTH_M) / _HEIGHT_DOUBT_M
    leaves_view = (rays[OVER] <= _MOST_OVER * rays[ON]) & (low_m < BREAST_HEIGHT_M)
    placed_m = _PLACED_M + _PLACED_PER_M * np.maximum(low_m - shape.PIVOT_M, 0)
    # The coarser the ranges, the more of any foliage lies on a shape, and the less one return tells.
    telling = rays[ON] * np.minimum(shape.FINE_NOISE_M / stems.noises_m, 1)
    return {
        "solid": _log_odds(_SOLID, rays[ON], rays[THROUGH], viewpoints),
        "bare": _log_odds(_BARE, telling * stems.shares, telling * (1 - stems.shares), viewpoints),
        "free": _free(stems),
        "rooted": _rooted(stems),
        "tall": np.where(leaves_view, np.maximum(tall, clean), tall),
        "placed": 4 * np.log(placed_m / stems.sigmas_m),
        "thick": (stems.shapes[:, shape.RADIUS] - _LEAST_RADIUS_M) / _RADIUS_DOUBT_M,
    }


def _maybe_built(stems: FollowedStems) -> Mask:
    built = built_up(stems.ridges)
    if built.any():
        built &= np.hypot(*stems.at_breast().leans.T) < _BUILT_LEAN
    return built


def _free(stems: FollowedStems) -> Floats:
    """A wall shows as a ridge of returns that runs on from the stem, and as a side on which no rays pass.

    In a street each sign of a wall is enough alone, and what lies close around a stem is one more: it is no undergrowth
    there, but the rest of a gate, a porch or a house front.
    """
    rays, ridge = stems.rays.T, ridge_shares(stems.ridges)
    side = _log_odds(_FREE, np.minimum(rays[LEFT], rays[RIGHT]), rays[FLANK] / 2, stems.viewpoints)
    above_fences_m = np.maximum(stems.spans_m[:, 1] - _FENCE_M, 0)
    side = np.clip(side, _CLOSED_ODDS, _OPEN_ODDS * (1 + above_fences_m))
    free = (WALL_SHARE - ridge) / _WALL_DOUBT + side
    clear = (_MOST_CLUTTER - clutter(stems.ridges)) / _CLUTTER_DOUBT + _OPEN_ODDS * above_fences_m
    return np.where(_maybe_built(stems), np.min([free, side, clear], axis=0), free)


def _rooted(stems: FollowedStems) -> Floats:
    """A stem that curves out of the ground or a stool has no foot below it. If it is solid below breast height, it is
    no limb, and only its staying in place is left to show that the machine does not carry it."""
    rays, viewpoints = stems.rays.T, stems.viewpoints
    foot = _log_odds(_ROOTED, rays[FOOT], rays[UNDER], viewpoints)
    butt = _log_odds(_ROOTED._replace(prior=-3.0), rays[BUTT], rays[BUTT_THROUGH], viewpoints)
    return np.maximum(foot, np.minimum(butt, _STAYED_M) - _STAYED_M) + np.minimum(stems.baselines_m, _STAYED_M)


def _log_odds(test: _Test, first: Floats, second: Floats, viewpoints: Floats) -> Floats:
    shared = (first + second) * (1 / (_RAYS_A_VIEWPOINT * (viewpoints + 1e-9)) + 1 / _MOST_RAYS)
    evidence = first * np.log(test.tree / test.rival) + second * np.log((1 - test.tree) / (1 - test.rival))
    return test.prior + test.worth * evidence / (1 + shared)


def _props(stems: FollowedStems, confidence: Floats) -> Floats:
    """For a stem that leans far, the confidence of the surest upright one that it rests against: it is hung up."""
    marks, props = stems.at_breast(), np.zeros(len(stems))
    leaning = np.hypot(*marks.leans.T) > _HUNG_UP_LEAN
    apart = marks.centres[leaning, None, :2] - marks.centres[~leaning, :2]
    closing = marks.leans[leaning, None] - marks.leans[~leaning]
    rises_m = np.clip(-(apart * closing).sum(axis=2) / ((closing**2).sum(axis=2) + 1e-9), *_PROP_RISES_M)
    touching = np.linalg.norm(apart + rises_m[..., None] * closing, axis=2) < _TOUCHING_M
    props[leaning] = (touching * confidence[~leaning]).max(axis=1, initial=0.0)
    return props
