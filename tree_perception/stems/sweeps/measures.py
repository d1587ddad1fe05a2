"""What each followed stem is and measures: its confidence, its place and lean, and its DBH and curve if it has one."""

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.sensors.lidar.beam import Beams
from tree_perception.stems import shape
from tree_perception.stems.records import Sighting
from tree_perception.stems.sweeps import likelihood
from tree_perception.stems.sweeps.existence import LISTED, confidences, like_posts
from tree_perception.stems.sweeps.followed import FollowedStems
from tree_perception.stems.sweeps.overlaps import overlapping
from tree_perception.stems.sweeps.rays import LEFT, RIGHT
from tree_perception.stems.sweeps.sections import Sections
from tree_perception.stems.sweeps.tracks import FORGET_M
from tree_perception.stems.taper import near_breast

_MOST_INSIDE = 0.04  # of its returns, for a stem to be bark and not a sleeve of needles
_FIRM_FIT_M = 0.015
_LOOSE_FIT_M = 0.022  # a looser fit is often of a part of the stem, and further off than it says
_CROWDED_M, _CROWDED_DOUBT_M = 0.15, 0.018  # between the bark of two stems, and what that adds to their sigma
_UNNOTICED, _NOTICED = 0.08, 0.05  # of its width, that a hidden edge puts in doubt beyond what the fit allows for
_TRACKED_M, _NARROWER = 0.015, 0.4  # a tracked diameter's usual error; and of more, the share that is the outline's
_LEAST_OUTLINE = 4  # rays on both sides, without which a strip of a thick stem looks like a thin one
_ONE_SIDED, _OUTLINED_RETURNS = 0.5, 150  # with so few on one side, so many must be of sweeps that showed both edges
_ONE_EDGE = 0.9  # and with so few, no number of returns shows where the stem ends on that side
_SECTION_RETURNS, _SECTION_SHARE, _LEAST_SECTIONS = 8, 0.65, 2
# Sections are fitted when a stem's returns have grown by a factor: a lesser one once they have stopped growing.
_FIRST_RETURNS, _GROWTH, _LAST_GROWTH = 30, 3.0, 1.2
_IDLE_ROUNDS = 3
_URGENT_M = 12.0  # a stem that is further off cannot be felled soon, and waits twice as long for its next fit
_RESIZED, _GROUND_MOVED_M = 0.15, 0.16  # of the tracked radius, and of the ground: then they are fitted too
_LEAVING_M = FORGET_M - 4  # from where it may be let go before the next round

# A stem is reported again when one of its figures has changed by as much as this.
# They are its returns, confidence, x, y, z, DBH, the logarithm of its sigma, and whether it is like a post.
_NOTICEABLE = np.array([0.5, 0.02, 0.005, 0.005, 0.04, 0.001, 0.1, 0.5])
_NOTICEABLE_AFAR = np.array([np.inf, 0.05, 0.02, 0.02, 0.1, 0.004, 0.4, 0.5])  # while it still gains returns
_UNREPORTED = np.full(len(_NOTICEABLE), -np.inf)


class Measures:
    """Measures stems while they are followed. A diameter that is less certain than `most_sigma_m` is left out."""

    def __init__(self, beams: Beams, most_sigma_m: float) -> None:
        self._sections, self._most_sigma_m = Sections(beams), most_sigma_m
        self._reported: dict[int, tuple[Sighting, Floats]] = {}  # by key, each with the figures that it was made from
        self._grown: dict[int, tuple[int, int]] = {}  # by key: its returns, and the round in which they last grew
        self._round = 0

    def sightings(self, stems: FollowedStems, position: Floats, final: bool = False) -> list[Sighting]:
        """Those of `stems` that are likely trees, or were. One of which nothing new is known is the same object again.

        The sensor is at `position`. If the call is `final` for now, no fit waits for more returns.
        """
        confidence = confidences(stems)
        wanted = (confidence >= LISTED) | np.isin(stems.keys, list(self._reported))
        stems, confidence = stems[wanted], confidence[wanted]
        keys, sections = stems.keys.tolist(), self._sections
        reported = [self._reported[key][1] if key in self._reported else _UNREPORTED for key in keys]
        before = np.reshape(reported, (-1, len(_NOTICEABLE)))

        sections.follow(stems.keys)
        distances_m = np.hypot(*(stems.feet - position)[:, :2].T)
        urgent = distances_m < _URGENT_M
        patience = np.where(urgent, 1, 2)
        complete = final | (distances_m > _LEAVING_M) | (self._idle_rounds(stems) >= _IDLE_ROUNDS * patience)
        due = self._due(stems, _GROWTH**patience, complete) & (confidence >= LISTED)
        sections.fit(np.flatnonzero(due), stems[due])
        dbh_m, sigmas_m = sections.diameters(np.arange(len(stems)), 1)
        figures = np.column_stack(
            [stems.sampled, confidence, stems.at_breast().centres, dbh_m, np.log(sigmas_m + 1e-4), like_posts(stems)]
        )
        noticeable = np.where((urgent | complete)[:, None], _NOTICEABLE, _NOTICEABLE_AFAR)
        changed = np.flatnonzero(due | (np.abs(figures - before) > noticeable).any(axis=1))

        for row, sighting in zip(changed.tolist(), self._measure(stems, confidence, changed), strict=True):
            self._reported[keys[row]] = sighting, figures[row].copy()
        self._reported = {key: self._reported[key] for key in keys}
        return [sighting for sighting, _ in self._reported.values()]

    def _idle_rounds(self, stems: FollowedStems) -> Ints:
        """Count a round. Returns how many have passed since each stem's returns last grew."""
        self._round += 1
        before, self._grown = self._grown, {}
        for key, sampled in zip(stems.keys.tolist(), stems.sampled.tolist(), strict=True):
            self._grown[key] = before[key] if key in before and before[key][0] == sampled else (sampled, self._round)
        return self._round - np.array([grown for _, grown in self._grown.values()], int)

    def _due(self, stems: FollowedStems, enough_growth: Floats, complete: Mask) -> Mask:
        """Whose sections are worth fitting again. The returns of the `complete` ones have stopped growing."""
        fits = self._sections.fits
        fitted = fits["sampled"] > 0
        growth = stems.sampled / np.where(fitted, fits["sampled"], _FIRST_RETURNS)
        due = growth > np.where(fitted, enough_growth, _GROWTH)
        due |= complete & ((growth > _LAST_GROWTH) | self._sections.outdated())
        due |= fitted & (np.abs(fits["tracked_m"] / stems.shapes[:, shape.RADIUS] - 1) > _RESIZED)
        due |= fitted & (np.abs(fits["ground_m"] - stems.grounds_m) > _GROUND_MOVED_M)
        return due & (stems.outlined >= _LEAST_OUTLINE)

    def _measure(self, every: FollowedStems, confidence: Floats, rows: Ints) -> list[Sighting]:
        stems, sections = every[rows], self._sections
        marks, fits = stems.at_breast(), sections.fits[rows]
        diameters, fit_sigmas = sections.diameters(rows)
        own_sigmas = 2 * np.sqrt(fits["variances"])  # if the beam were known
        crowded = _crowded(every, confidence >= LISTED)[rows]
        sigmas = np.hypot(fit_sigmas, self._doubts_m(rows, stems, diameters[:, 0], crowded)[:, None])

        on, near, inside = np.moveaxis(fits["counts"][..., [likelihood.ON, likelihood.ALL, likelihood.INSIDE]], 2, 0)
        measured = (on >= _SECTION_RETURNS) & (on >= _SECTION_SHARE * near)
        measured &= (own_sigmas[:, 1:] <= _LOOSE_FIT_M) & (sigmas[:, 1:] <= self._most_sigma_m)
        # Where breast height was hidden, it is the taper that is uncertain, and the sections must be firm instead.
        extrapolated = ~measured[:, near_breast(likelihood.HEIGHTS_M)].any(axis=1)
        firm = (measured & (own_sigmas[:, 1:] <= _FIRM_FIT_M)).sum(axis=1) >= _LEAST_SECTIONS
        has_dbh = (
            sections.wide_enough(rows)
            & ~self._may_be_strips(rows, stems, crowded)
            & (inside.sum(axis=1) <= _MOST_INSIDE * near.sum(axis=1))
            & (measured.sum(axis=1) >= _LEAST_SECTIONS)
            & ((own_sigmas[:, 0] <= _LOOSE_FIT_M) | (extrapolated & firm))
            & (sigmas[:, 0] <= self._most_sigma_m)
        )

        marks.centres[has_dbh, :2] = stems.feet[has_dbh, :2] + sections.centres(rows[has_dbh])
        marks.radii_m[has_dbh] = diameters[has_dbh, 0] / 2
        curves = np.stack(np.broadcast_arrays(likelihood.HEIGHTS_M, diameters[:, 1:], sigmas[:, 1:]), axis=2)
        measured &= has_dbh[:, None]
        posts = like_posts(stems)
        return [
            Sighting(
                int(stems.keys[k]),
                marks.centres[k],
                marks.leans[k],
                float(marks.radii_m[k]),
                float(marks.sigmas_m[k]),
                dbh_sigma_m=float(sigmas[k, 0]) if has_dbh[k] else None,
                curve=curves[k, measured[k]],
                confidence=float(confidence[rows[k]]),
                dbh_extrapolated=bool(has_dbh[k] and extrapolated[k]),
                seen_to_m=float(stems.spans_m[k, 1] - stems.grounds_m[k]),
                like_post=bool(posts[k]),
            )
            for k in range(len(rows))
        ]

    def _doubts_m(self, rows: Ints, stems: FollowedStems, outlines_m: Floats, crowded: Mask) -> Floats:
        """What the fit's own deviation leaves out: unevenness, and that an edge of the outline may be a shadow's.

        A sweep in which an edge is seen to be hidden says little of the outline. But what stands right beside a stem,
        as a twin does, hides an edge unnoticed, except that fewer rays pass on that side.
        """
        outlined, one_sided = self._outlined(rows), _one_sided(stems)
        shadows_m = outlines_m * (_UNNOTICED * (outlined * one_sided) ** 2 + _NOTICED * (1 - outlined) ** 2)
        narrower_m = np.maximum(2 * stems.at_breast().radii_m - outlines_m - _TRACKED_M, 0)  # than it is tracked
        edges_m = np.max([shadows_m, _NARROWER * narrower_m, crowded * _CROWDED_DOUBT_M], axis=0)
        return np.hypot(self._sections.unevenness_m(rows), edges_m)

    def _may_be_strips(self, rows: Ints, stems: FollowedStems, crowded: Mask) -> Mask:
        """Which were only glimpsed past something nearer. Such a strip fits a thin stem well, whatever it is of.

        A twin's sigma allows for an edge that is often hidden, but not for one that was never seen.
        """
        well_seen = crowded | (stems.sampled * self._outlined(rows) >= _OUTLINED_RETURNS)
        return _one_sided(stems) > np.where(well_seen, _ONE_EDGE, _ONE_SIDED)

    def _outlined(self, rows: Ints) -> Floats:
        """The share of each stem's returns that are of sweeps in which no edge was seen to be hidden."""
        return self._sections.fits["views"][rows][..., shape.OUTLINED].mean(axis=1)


def _one_sided(stems: FollowedStems) -> Floats:
    """From 0 to 1: how many fewer rays have passed on one side than on the other."""
    fewer, more = np.sort(stems.rays[:, [LEFT, RIGHT]], axis=1).T
    return (more - fewer) / (more + _LEAST_OUTLINE)


def _crowded(stems: FollowedStems, listed: Mask) -> Mask:
    """Which have a twin, or another tree as near. The edge that faces it is hidden, or taken for its."""
    marks = stems.at_breast()
    one, other = overlapping(marks.centres[:, :2], marks.radii_m + _CROWDED_M / 2)
    return np.bincount(one[listed[other]], minlength=len(stems)) > 0
