"""The sections of stems and the beams of the lidars, fitted together to the returns that each stem has kept."""

from collections.abc import Iterator

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.sensors.lidar.beam import BIAS, BIAS_SLOPE, BLUR, BLUR_SLOPE, RINGS, SWAY, Beams, Evidence
from tree_perception.stems import shape
from tree_perception.stems.sweeps import likelihood
from tree_perception.stems.sweeps.likelihood import (
    ALL,
    DEPTH,
    FRAYED,
    HEIGHTS_M,
    ON,
    OUTLINE,
    OVAL_C,
    OWN_SWAY,
    ROUGH,
    SECTIONS,
    TERMS,
    X,
    Y,
)
from tree_perception.stems.sweeps.solving import AT_BREAST, RADII, WORTH, axis_at_breast, solve
from tree_perception.stems.sweeps.tracks import CAPACITY, StemTracks

_TRACKED_RADII = slice(shape.RADIUS, shape.SWELL + 1)
_REPORTED = np.vstack([AT_BREAST, np.eye(SECTIONS)])

_SLACKS_M = np.array([0.012, 0.0])  # how far off a fit from the tracked shape is taken to be, pass by pass
_MOST_PASSES, _SETTLED_M, _OUTDATED_M = 8, 0.002, 0.004
_VIEWS = 32
_BATCH = 128  # stems, which take about as long as a scan that is learnt from
_LEAST_RESOLVED = 0.015  # as of a radius of twice the blur
_MOST_BLUR = 0.18  # of its radius, at which a stem's evidence on the beams counts half
_SHRUNK_M = 0.015
_RIDGE_M = 0.015
_RESIZED, _SLIVER = 0.15, 0.55  # of the tracked radius
_FRAYED_M = 0.012  # of the edges of scanned stems
_CLUTTER, _CLUTTER_RETURNS = 0.1, 5  # the share that is expected in a section, and how many returns that counts for
_CLEAN_SHARE, _CLEAN_RETURNS = 0.8, 60  # for a stem to teach the beams


class Sections:
    """A fit for each slot of `tracks`. Heights are `HEIGHTS_M` above the ground."""

    def __init__(self, tracks: StemTracks, beams: Beams) -> None:
        self._tracks, self._beams = tracks, beams
        self.terms, self.counts = np.zeros((CAPACITY, TERMS)), np.zeros((CAPACITY, SECTIONS, 3))
        self._keys, self.offered = np.zeros(CAPACITY, np.int64), np.zeros(CAPACITY)
        self.grounds, self._tracked = np.zeros(CAPACITY), np.zeros(CAPACITY)  # and radii, as they were in the fit
        # Of the radius at breast height, and then of each section's: the variance if the beams were known, and the
        # slopes by the beams' values, which were `_values` in the fit.
        self._variances = np.zeros((CAPACITY, 1 + SECTIONS))
        self._by_beams, self._values = np.zeros((CAPACITY, 1 + SECTIONS, 0)), np.zeros((CAPACITY, 0))
        self._ovals = np.zeros((CAPACITY, 2))  # squared shares of the radius, and how many of the two terms were seen
        self._frays = np.zeros((CAPACITY, 2))  # squares of FRAYED, and how much of it was seen
        beams.retire(set())

    def fitted(self, stems: Ints) -> Mask:
        """Which of `stems` have been."""
        return self._keys[stems] == self._tracks.state["key"][stems]

    def outdated(self, stems: Ints) -> Mask:
        """Which of `stems` were fitted with beams so unlike today's that a linear correction will not do."""
        self._make_room()
        corrections = self._by_beams[stems, 0] * (self._beams.values - self._values[stems])
        return self.fitted(stems) & (np.abs(corrections).sum(axis=1) > _OUTDATED_M)

    def resized(self, stems: Ints) -> Mask:
        """Which of `stems` are tracked as much thicker or thinner than when they were fitted, as after half a view."""
        return self.fitted(stems) & (
            abs(self._tracked[stems] / self._tracks.shapes[stems, shape.RADIUS] - 1) > _RESIZED
        )

    def slivers(self, stems: Ints) -> Mask:
        """Which of `stems` were fitted as far thinner than they are tracked: perhaps to a strip between two shadows."""
        tracked = shape.radius_terms(BREAST_HEIGHT_M + self.grounds[stems]) * self._tracks.shapes[stems, _TRACKED_RADII]
        return self.fitted(stems) & (self.terms[stems, RADII] @ AT_BREAST < _SLIVER * tracked.sum(axis=1))

    def sample(self, stems: Ints) -> Floats:
        """A few of each stem's kept returns, (n, views, terms)."""
        tracks = self._tracks
        rows = stems[:, None] * tracks.returns.shape[1] + np.arange(_VIEWS) * tracks.counts[stems, None] // _VIEWS
        return tracks.returns.reshape(-1, shape.RETURN_TERMS).take(rows, axis=0)

    def wide_enough(self, stems: Ints) -> Mask:
        """Which of `stems` are fitted, and thick enough against the beam's blur for their outline to be a measure."""
        return self.fitted(stems) & (self._resolved(stems) > _LEAST_RESOLVED)

    def ovality(self) -> float:
        """How far out of round this stand's stems are, by those that were seen from several sides."""
        return _pooled(self._ovals, shape.OVALITY)

    def fraying(self) -> float:
        """The variance that stubs and lichen usually add to the edges of this stand's stems."""
        return _pooled(self._frays, _FRAYED_M**2)

    def centres(self, stems: Ints) -> Floats:
        """The axes at breast height (n, 2), from the feet, where the returns put them: with the error of the ranges."""
        terms, (rays, beams) = self.terms[stems], self._views(stems)
        shares = (beams[..., BIAS] - terms[:, DEPTH, None]) / np.linalg.norm(rays, axis=2) + beams[..., BIAS_SLOPE]
        return axis_at_breast(terms) + (shares[..., None] * rays).mean(axis=1)

    def diameters(self, stems: Ints, count: int = 1 + SECTIONS) -> tuple[Floats, Floats]:
        """The first `count` of the DBH and the sections' diameters, as the beams are now known, and deviations."""
        self._make_room()
        by_beams, beams = self._by_beams[stems, :count], self._beams
        radii = self.terms[stems, RADII] @ _REPORTED[:count].T
        radii += (by_beams @ (beams.values - self._values[stems])[..., None])[..., 0]
        variances = self._variances[stems, :count] + (by_beams @ beams.covariance * by_beams).sum(axis=2)
        return 2 * radii, 2 * np.sqrt(variances)

    def unevenness_m(self, stems: Ints) -> Floats:
        """The deviation of each diameter around the stem. One that is out of round is seldom a true ellipse."""
        return np.sqrt(2) * np.hypot(*self.terms[stems, OVAL_C:OUTLINE].T)

    def fit(self, stems: Ints, grounds: Floats) -> Iterator[None]:
        """Fit `stems`, whose ground lies `grounds` above their feet, and learn about the beams from the clean ones.

        It pauses before each batch, and the tracks may change meanwhile.
        """
        self._make_room()
        # An earlier fit is no start: one made with fewer returns, or before the beams were known, stays too thin.
        state = self._tracks.state[stems]
        self.terms[stems], self.counts[stems] = _from_shapes(self._tracks.shapes[stems], grounds), 0.0
        self._keys[stems], self.offered[stems], self.grounds[stems] = state["key"], state["offered"], grounds
        waiting, of_rings = np.column_stack([stems, np.zeros_like(stems)]), []  # each with its passes so far
        while len(waiting):
            if len(waiting) > _BATCH // 4:
                yield
            waiting = waiting[self.fitted(waiting[:, 0])]
            if len(batch := waiting[:_BATCH]):
                settled, ring_sums = self._step(batch[:, 0].copy(), _SLACKS_M.take(batch[:, 1], mode="clip"))
                of_rings.append(ring_sums)
                batch[:, 1] += 1
                waiting = np.vstack([waiting[_BATCH:], batch[~settled & (batch[:, 1] < _MOST_PASSES)]])
        fitted = stems[self.fitted(stems)]
        if of_rings:  # a lidar may have joined meanwhile
            self._beams.learn_rings(*np.sum([rings for rings in of_rings if rings.shape == of_rings[-1].shape], axis=0))
        if (clean := self._ovals.any(axis=1)).any():
            self._beams.frayed = float(self.terms[clean, FRAYED].mean())
        self._beams.weigh()
        self._correct_tracks(fitted)
        self._tracked[fitted] = self._tracks.shapes[fitted, shape.RADIUS]

    def _correct_tracks(self, stems: Ints) -> None:
        """A tracked shape that has shrunk to a part of the rim would keep the rest from ever being sampled."""
        shapes, terms = self._tracks.shapes, self.terms[stems]
        tracked, counts = _from_shapes(shapes[stems], self.grounds[stems]), self.counts[stems].sum(axis=1)
        change = np.column_stack(
            [self.centres(stems) - axis_at_breast(tracked), (terms - tracked)[:, RADII] @ AT_BREAST]
        )
        shrunk = (change[:, 2] > _SHRUNK_M) & (counts[:, ON] >= _CLEAN_SHARE * counts[:, ALL])
        shapes[stems[shrunk, None], [shape.X, shape.Y, shape.RADIUS]] += change[shrunk]

    def _step(self, stems: Ints, slacks_m: Floats) -> tuple[Mask, Floats]:
        """One step for stems and beams together. Returns which stems have settled, and what those say of the rings."""
        self._make_room()
        tracks, beams, terms, counts = self._tracks, self._beams, self.terms[stems], self.counts[stems]
        stray = counts[..., ALL] - counts[..., ON]
        clutter = (stray + _CLUTTER * _CLUTTER_RETURNS) / (counts[..., ALL] + _CLUTTER_RETURNS)
        sums = likelihood.sums(
            terms, clutter, beams, tracks.returns, tracks.counts, stems, self.grounds[stems], slacks_m
        )
        resolved = self._resolved(stems)
        ridges_m = resolved * _ridges(terms)
        solved, worth = (
            solve(sums, terms, ridges_m, self.ovality(), self.fraying(), beams.values[SWAY]),
            WORTH * resolved[:, None],
        )
        matrices = worth[..., None] * solved.matrix
        vectors = worth * solved.slope + matrices @ beams.values

        on, seen = sums.counts[..., ON].sum(axis=1), sums.counts[..., ALL].sum(axis=1)
        clean, before = (slacks_m == 0) & (on >= _CLEAN_RETURNS) & (on >= _CLEAN_SHARE * seen), beams.values
        keys = self._keys[stems].tolist()
        beams.learn({key: Evidence(matrices[k], vectors[k]) if clean[k] else None for k, key in enumerate(keys)})
        change = solved.change + solved.by_beams @ (beams.values - before)

        terms += change
        terms[:, RADII] = np.maximum(terms[:, RADII], shape.LEAST_RADIUS_M)
        terms[:, ROUGH:OWN_SWAY] = np.maximum(terms[:, ROUGH:OWN_SWAY], 0.0)
        terms[:, OWN_SWAY] = np.maximum(terms[:, OWN_SWAY], -beams.values[SWAY])
        self.terms[stems], self.counts[stems], self._values[stems] = terms, sums.counts, beams.values
        self._variances[stems] = np.column_stack(
            [solved.covariance @ AT_BREAST @ AT_BREAST, solved.covariance.diagonal(axis1=1, axis2=2)]
        )
        self._by_beams[stems] = _REPORTED @ solved.by_beams[:, RADII]
        ovals = (terms[:, OVAL_C:OUTLINE] ** 2).sum(axis=1) / (terms[:, RADII] @ AT_BREAST) ** 2
        self._ovals[stems] = np.column_stack([ovals, solved.oval_seen]) * clean[:, None]
        self._frays[stems] = np.column_stack([terms[:, FRAYED] ** 2, solved.frayed_seen]) * clean[:, None]
        moved = np.abs(change[:, RADII] @ AT_BREAST + change[:, OUTLINE])
        moved += np.abs(resolved * _ridges(terms) - ridges_m)
        settled = (slacks_m == 0) & (moved**2 < _SETTLED_M**2 + self._variances[stems, 0] / 4)
        return settled, WORTH * sums.rings[settled & clean].sum(axis=0)

    def _views(self, stems: Ints) -> tuple[Floats, Floats]:
        """A few of each stem's level rays (n, views, 2), and the terms of the lidar that sent each."""
        sample = self.sample(stems)
        beams = np.array([self._beams.terms(lidar) for lidar in range(self._beams.lidars)])
        lidars = sample[..., shape.CHANNEL].astype(int) // RINGS if len(beams) > 1 else np.zeros((1, 1), int)
        return sample[..., shape.RAY : shape.RAY + 2], beams[lidars]

    def _resolved(self, stems: Ints) -> Floats:
        """From 0 to 1. The two edges of a stem that is hardly wider than the beam do not behave like a thick one's."""
        rays, beams = self._views(stems)
        blurs = (beams[..., BLUR] + beams[..., BLUR_SLOPE] * (rays[..., 0] ** 2 + rays[..., 1] ** 2)).mean(axis=1)
        sharp = (_MOST_BLUR * self.terms[stems, RADII] @ AT_BREAST) ** 4
        return sharp / (sharp + blurs**2)

    def _make_room(self) -> None:
        """For the values of a lidar that has not been seen before."""
        self._beams.include(self._tracks.lidars - 1)
        if more := len(self._beams.values) - self._values.shape[1]:
            self._values = np.pad(self._values, ((0, 0), (0, more)))
            self._by_beams = np.pad(self._by_beams, ((0, 0), (0, 0), (0, more)))


def _from_shapes(shapes: Floats, grounds: Floats) -> Floats:
    heights = HEIGHTS_M + grounds[:, None]
    t, terms = heights - shape.PIVOT_M, np.zeros((len(shapes), TERMS))
    for first, term in ((X, shape.X), (Y, shape.Y)):
        place, lean, bend = shapes[:, term : term + 3].T[..., None]
        terms[:, first : first + SECTIONS] = place + t * (lean + t * bend)
    radii = shape.radius_terms(heights) @ shapes[:, shape.RADIUS : shape.SWELL + 1, None]
    terms[:, RADII] = np.maximum(radii[..., 0], shape.LEAST_RADIUS_M)
    return terms


def _pooled(squares_and_seen: Floats, usual: float) -> float:
    """A term's deviation among the stand's stems, where the `usual` one counts for one stem."""
    squares, seen = squares_and_seen.sum(axis=0)
    return float(np.sqrt((squares + usual**2) / (seen + 1)))


def _ridges(terms: Floats) -> Floats:
    """By how much stubs, flakes and lichen widen the outline: the variance that they add, over their height."""
    return (terms[:, ROUGH] + terms[:, FRAYED]) / _RIDGE_M
