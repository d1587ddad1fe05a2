"""The sections of stems and the beams of the lidars, fitted together to the returns that each stem has kept."""

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.sensors.lidar.beam import BIAS, BIAS_SLOPE, BLUR, BLUR_SLOPE, RINGS, SWAY, Beams, Evidence
from tree_perception.stems import shape
from tree_perception.stems.sweeps import likelihood
from tree_perception.stems.sweeps.followed import FollowedStems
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

_REPORTED = np.vstack([AT_BREAST, np.eye(SECTIONS)])

_SLACKS_M = np.array([0.012, 0.0])  # how far off a fit from the tracked shape is taken to be, pass by pass
_ENOUGH_RETURNS = np.array([250, 600, 2**31])  # and how many returns will do, while it is that far off
_MOST_PASSES, _SETTLED_M, _OUTDATED_M = 8, 0.002, 0.004
_VIEWS = 32
_BATCH = 128  # stems that step together, after which the beams are estimated anew
_LEAST_RESOLVED = 0.015  # as of a radius of twice the blur
_MOST_BLUR = 0.18  # of its radius, at which a stem's evidence on the beams counts half
_BASELINE_M = 1.0  # of its viewpoints, at which it does so too
_RIDGE_M = 0.015
_FRAYED_M = 0.012  # of the edges of scanned stems
_CLUTTER, _CLUTTER_RETURNS = 0.1, 5  # the share that is expected in a section, and how many returns that counts for
_CLEAN_SHARE, _CLEAN_RETURNS = 0.8, 60  # for a stem to teach the beams


def _fit_type(values: int) -> np.dtype:
    """One stem's fit, for beams with so many values."""
    return np.dtype(
        [
            ("key", np.int64),
            ("sampled", np.int64),  # how many returns the stem had had; zero before its first fit
            ("ground_m", float),
            ("tracked_m", float),  # the radius that it was followed with
            ("baseline_m", float),  # of the places that it was seen from
            ("terms", float, TERMS),
            ("counts", float, (SECTIONS, 3)),
            ("views", np.float32, (_VIEWS, shape.RETURN_TERMS)),  # a few of its returns
            # Of the radius at breast height, and then of each section's: the variance if the beams were known, and
            # the slopes by the beams' values, which were `values` in the fit.
            ("variances", float, 1 + SECTIONS),
            ("by_beams", float, (1 + SECTIONS, values)),
            ("values", float, values),
            ("ovals", float, 2),  # squared shares of the radius, and how many of the two terms were seen
            ("frays", float, 2),  # the square of FRAYED, and how much of it was seen
        ]
    )


class Sections:
    """`fits` has a row for each stem that is followed. Heights are `HEIGHTS_M` above the ground."""

    def __init__(self, beams: Beams) -> None:
        self._beams = beams
        self.fits: NDArray[np.void] = np.zeros(0, _fit_type(len(beams.values)))

    def follow(self, keys: Ints) -> None:
        """Have a row for each of these keys, in their order, and let the other stems go."""
        fits: NDArray[np.void] = np.zeros(len(keys), self.fits.dtype)
        _, rows, old_rows = np.intersect1d(keys, self.fits["key"], assume_unique=True, return_indices=True)
        whole = np.dtype((np.void, fits.itemsize))  # copied as bytes, and not field by field
        fits.view(whole)[rows] = self.fits.view(whole)[old_rows]
        fits["key"] = keys
        self.fits = fits
        self._beams.retire(set(keys.tolist()))

    def outdated(self) -> Mask:
        """Which were fitted with beams so unlike today's that a linear correction will not do."""
        corrections = self.fits["by_beams"][:, 0] * (self._beams.values - self.fits["values"])
        return np.abs(corrections).sum(axis=1) > _OUTDATED_M

    def wide_enough(self, rows: Ints) -> Mask:
        """Which are fitted, and thick enough against the beam's blur for their outline to be a measure."""
        return (self.fits["sampled"][rows] > 0) & (self._resolved(rows) > _LEAST_RESOLVED)

    def ovality(self) -> float:
        """How far out of round this stand's stems are, by those that were seen from several sides."""
        return _pooled(self.fits["ovals"], shape.OVALITY)

    def fraying(self) -> float:
        """The variance that stubs and lichen usually add to the edges of this stand's stems."""
        return _pooled(self.fits["frays"], _FRAYED_M**2)

    def centres(self, rows: Ints) -> Floats:
        """The axes at breast height (n, 2), from the feet, where the returns put them: with the error of the ranges."""
        terms, (rays, beams) = self.fits["terms"][rows], self._views(rows)
        shares = (beams[..., BIAS] - terms[:, DEPTH, None]) / np.linalg.norm(rays, axis=2) + beams[..., BIAS_SLOPE]
        return axis_at_breast(terms) + (shares[..., None] * rays).mean(axis=1)

    def diameters(self, rows: Ints, count: int = 1 + SECTIONS) -> tuple[Floats, Floats]:
        """The first `count` of the DBH and the sections' diameters, as the beams are now known, and deviations."""
        fits, beams = self.fits, self._beams
        by_beams = fits["by_beams"][rows, :count]
        radii = fits["terms"][rows, RADII] @ _REPORTED[:count].T
        radii += (by_beams @ (beams.values - fits["values"][rows])[..., None])[..., 0]
        variances = fits["variances"][rows, :count] + (by_beams @ beams.covariance * by_beams).sum(axis=2)
        return 2 * radii, 2 * np.sqrt(variances)

    def unevenness_m(self, rows: Ints) -> Floats:
        """The deviation of each diameter around the stem.

        One that is out of round is seldom a true ellipse, except in a stand whose stems are rounder than usual.
        """
        lobed = min(self.ovality() / shape.OVALITY, 1.0) ** 2
        return lobed * np.sqrt(2) * np.hypot(*self.fits["terms"][rows, OVAL_C:OUTLINE].T)

    def fit(self, rows: Ints, stems: FollowedStems) -> None:
        """Fit the `stems` of these rows, and learn about the beams from the clean ones."""
        if not len(rows):
            return
        returns, kept = np.concatenate(list(stems.returns)), np.array([len(own) for own in stems.returns])
        starts = np.cumsum(kept) - kept
        self._include(int(returns[:, shape.CHANNEL].max()) // RINGS)
        fits = self.fits
        # An earlier fit is no start: one made with fewer returns, or before the beams were known, stays too thin.
        fits["terms"][rows], fits["counts"][rows] = _from_shapes(stems.shapes, stems.grounds_m), 0.0
        fits["sampled"][rows], fits["ground_m"][rows], fits["baseline_m"][rows] = 0, stems.grounds_m, stems.baselines_m
        fits["views"][rows] = returns[starts[:, None] + np.arange(_VIEWS) * kept[:, None] // _VIEWS]
        waiting, passes = np.arange(len(rows)), np.zeros(len(rows), int)
        of_rings = np.zeros((2, len(self._beams.ring_biases_m)))
        while len(batch := waiting[:_BATCH]):
            settled, ring_sums = self._step(rows[batch], returns, starts[batch], kept[batch], passes[batch])
            of_rings += ring_sums
            passes[batch] += 1
            waiting = np.append(waiting[_BATCH:], batch[~settled & (passes[batch] < _MOST_PASSES)])
        self._beams.learn_rings(*of_rings)
        if (clean := fits["ovals"].any(axis=1)).any():
            self._beams.frayed = float(fits["terms"][clean, FRAYED].mean())
        self._beams.weigh()
        fits["sampled"][rows], fits["tracked_m"][rows] = stems.sampled, stems.shapes[:, shape.RADIUS]

    def _step(self, rows: Ints, returns: Floats, starts: Ints, kept: Ints, passes: Ints) -> tuple[Mask, Floats]:
        """One step for stems and beams together. Returns which stems have settled, and what those say of the rings."""
        fits, beams = self.fits, self._beams
        terms, counts = fits["terms"][rows], fits["counts"][rows]
        slacks_m, strides = _SLACKS_M.take(passes, mode="clip"), 1 + kept // _ENOUGH_RETURNS.take(passes, mode="clip")
        stray = counts[..., ALL] - counts[..., ON]
        clutter = (stray + _CLUTTER * _CLUTTER_RETURNS) / (counts[..., ALL] + _CLUTTER_RETURNS)
        sums = likelihood.sums(terms, clutter, beams, returns, starts, kept, strides, fits["ground_m"][rows], slacks_m)
        resolved = self._resolved(rows)
        ridges_m = resolved * _ridges(terms)
        solved = solve(sums, terms, ridges_m, self.ovality(), self.fraying(), beams.values[SWAY])
        # From one place, a stem shows how noisy the ranges are. All else needs it to be seen from near and far.
        around = np.square(fits["baseline_m"][rows, None])
        around, noises = around / (around + _BASELINE_M**2), beams.noise_terms()
        shown = around[..., None] + (1 - around[..., None]) * np.outer(noises, noises)
        matrices = WORTH * resolved[:, None, None] * shown * solved.matrix
        vectors = WORTH * resolved[:, None] * np.maximum(around, noises) * solved.slope + matrices @ beams.values

        on, seen = sums.counts[..., ON].sum(axis=1), sums.counts[..., ALL].sum(axis=1)
        clean, before = (slacks_m == 0) & (on >= _CLEAN_RETURNS) & (on >= _CLEAN_SHARE * seen), beams.values
        keys = fits["key"][rows].tolist()
        beams.learn({key: Evidence(matrices[k], vectors[k]) if clean[k] else None for k, key in enumerate(keys)})
        change = solved.change + solved.by_beams @ (beams.values - before)

        terms += change
        terms[:, RADII] = np.maximum(terms[:, RADII], shape.LEAST_RADIUS_M)
        terms[:, ROUGH:OWN_SWAY] = np.maximum(terms[:, ROUGH:OWN_SWAY], 0.0)
        terms[:, OWN_SWAY] = np.maximum(terms[:, OWN_SWAY], -beams.values[SWAY])
        at_breast = solved.covariance @ AT_BREAST @ AT_BREAST
        ovals = (terms[:, OVAL_C:OUTLINE] ** 2).sum(axis=1) / (terms[:, RADII] @ AT_BREAST) ** 2
        fits["terms"][rows], fits["counts"][rows], fits["values"][rows] = terms, sums.counts, beams.values
        fits["variances"][rows] = np.column_stack([at_breast, solved.covariance.diagonal(axis1=1, axis2=2)])
        fits["by_beams"][rows] = _REPORTED @ solved.by_beams[:, RADII]
        fits["ovals"][rows] = np.column_stack([ovals, solved.oval_seen]) * clean[:, None]
        fits["frays"][rows] = np.column_stack([terms[:, FRAYED] ** 2, solved.frayed_seen]) * clean[:, None]
        moved = np.abs(change[:, RADII] @ AT_BREAST + change[:, OUTLINE])
        moved += np.abs(resolved * _ridges(terms) - ridges_m)
        settled = (slacks_m == 0) & (strides == 1) & (moved**2 < _SETTLED_M**2 + at_breast / 16)
        return settled, WORTH * sums.rings[settled & clean].sum(axis=0)

    def _views(self, rows: Ints) -> tuple[Floats, Floats]:
        """A few of each stem's level rays (n, views, 2), and the terms of the lidar that sent each."""
        sample = self.fits["views"][rows]
        beams = np.array([self._beams.terms(lidar) for lidar in range(self._beams.lidars)])
        lidars = sample[..., shape.CHANNEL].astype(int) // RINGS if len(beams) > 1 else np.zeros((1, 1), int)
        return sample[..., shape.RAY : shape.RAY + 2], beams[lidars]

    def _resolved(self, rows: Ints) -> Floats:
        """From 0 to 1. The two edges of a stem that is hardly wider than the beam do not behave like a thick one's."""
        rays, beams = self._views(rows)
        blurs = (beams[..., BLUR] + beams[..., BLUR_SLOPE] * (rays[..., 0] ** 2 + rays[..., 1] ** 2)).mean(axis=1)
        sharp = (_MOST_BLUR * self.fits["terms"][rows, RADII] @ AT_BREAST) ** 4
        return sharp / (sharp + blurs**2)

    def _include(self, lidar: int) -> None:
        """Make room for the values of a lidar that has not been seen before."""
        self._beams.include(lidar)
        if (wider := _fit_type(len(self._beams.values))) != self.fits.dtype:
            old, self.fits = self.fits, np.zeros(len(self.fits), wider)
            for name in wider.names or ():
                self.fits[name][tuple(map(slice, old[name].shape))] = old[name]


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
