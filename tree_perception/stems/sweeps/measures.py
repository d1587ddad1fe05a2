"""Which of the stems near the machine are trees, and what they measure."""

from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.ground.planes import GroundPlanes
from tree_perception.sensors.lidar.beam import Beams
from tree_perception.stems import shape
from tree_perception.stems.records import Landmarks, Sighting
from tree_perception.stems.sweeps import likelihood
from tree_perception.stems.sweeps.rays import FOOT, ON, THROUGH, UNDER
from tree_perception.stems.sweeps.sections import Sections
from tree_perception.stems.sweeps.tracks import CAPACITY, StemTracks
from tree_perception.stems.taper import near_breast

_LEAST_VIEWS, _LEAST_HITS, _LEAST_PLAIN_HITS = 3, 50, 30
_LEAST_LENGTH_M, _LEAST_TOP_M = 1.3, 2.3  # the latter is more than a person
_CLEAN_SHARE = 0.8  # of its returns that must lie on a stem of which only the lowest part is in view
_LEAST_RADIUS_M, _PLACED_M, _PLACED_PER_M = 0.02, 0.06, 0.03
_PROPPED_LEAN, _PROPPED_RISES_M, _TOUCHING_M = 0.3, (1.0, 12.0), 0.45  # the rises are above the pivot height
_BASELINE_M, _ROOT_M = 1.5, 0.5
_MOST_INSIDE = 0.04  # of its returns, for a stem to be bark and not a sleeve of needles
_MOST_THROUGH = 0.2
_FIRM_FIT_M = 0.015
_LOOSE_FIT_M = 0.022  # a looser fit is often of a part of the stem, and further off than it says
_SLIVER = 0.7  # of the diameter that the tracked front's curvature gives: a narrower outline may be a shadow's
_CROWDED_M, _CROWDED_DOUBT_M = 0.15, 0.022  # between the bark of two stems, and what that adds to their sigma
_LEAST_OUTLINE = 4  # rays on both sides, without which a sliver of a thick stem looks like a thin one
_SECTION_RETURNS, _SECTION_SHARE, _LEAST_SECTIONS = 8, 0.65, 2
# Sections are fitted when a stem's returns have grown by a factor: a lesser one once its tracked shape has settled.
_FIRST_RETURNS, _GROWTH, _LAST_GROWTH, _SLIVER_GROWTH = 30, 3.0, 1.6, 1.25
_GROUND_CHANGE_M, _DBH_CHANGE_M, _SIGMA_CHANGE = 0.04, 0.001, 0.1  # from which a stem is reported again


def confirmed(tracks: StemTracks, stems: Ints) -> Mask:
    """Trees are seen several times, have an empty interior, and go on from the ground to above a person's height."""
    state, tally, (low, high) = tracks.state[stems], tracks.tallies[stems], tracks.spans[stems].T
    plain = (state["share"] > _CLEAN_SHARE) & (high - low >= 2 * _LEAST_LENGTH_M)  # nothing else is so long and clean
    seen = (state["views"] >= _LEAST_VIEWS) & (state["hits"] >= np.where(plain, _LEAST_PLAIN_HITS, _LEAST_HITS))
    tall = (high - low >= _LEAST_LENGTH_M) & (high >= _LEAST_TOP_M)
    tall |= tracks.open_topped(stems) & (low < BREAST_HEIGHT_M) & (state["share"] > _CLEAN_SHARE)
    hanging = tally[:, UNDER] > 0.7 * tally[:, FOOT] + 3
    placed_m = _PLACED_M + _PLACED_PER_M * np.maximum(low - shape.PIVOT_M, 0)  # a foot out of view is less certain
    seen &= tracks.covariances[stems, shape.X, shape.X] + tracks.covariances[stems, shape.Y, shape.Y] < placed_m**2
    hanging |= _hung_up(tracks, stems, seen)
    solid = tracks.solid(stems)
    own = ~tracks.standing(stems).slivers(solid & (state["views"] >= _LEAST_VIEWS))
    return seen & tall & ~hanging & solid & own & (tracks.shapes[stems, shape.RADIUS] >= _LEAST_RADIUS_M)


def _hung_up(tracks: StemTracks, stems: Ints, seen: Mask) -> Mask:
    """Which of `stems` lean far, and against an upright one that holds them."""
    centres, leans = tracks.centres(stems), tracks.shapes[stems][:, [shape.LEAN_X, shape.LEAN_Y]]
    leaning = np.hypot(*leans.T) > _PROPPED_LEAN
    apart, closing = centres[leaning, None] - centres[seen & ~leaning], leans[leaning, None] - leans[seen & ~leaning]
    rises = np.clip(-(apart * closing).sum(axis=2) / ((closing**2).sum(axis=2) + 1e-9), *_PROPPED_RISES_M)
    gaps = np.linalg.norm(apart + rises[..., None] * closing, axis=2)
    leaning[leaning] = (gaps < _TOUCHING_M).any(axis=1)
    return leaning


def landmarks(tracks: StemTracks, stems: Ints, ground: GroundPlanes) -> Landmarks:
    """The axis and radius of `stems` at breast height."""
    return _at_breast(tracks, stems, ground_offsets(tracks, stems, ground))


class Measures:
    """Position, lean, DBH and stem curve of the `tracks`. A diameter less certain than `most_sigma_m` is left out."""

    def __init__(self, tracks: StemTracks, beams: Beams, most_sigma_m: float) -> None:
        self._tracks, self._beams, self._most_sigma_m = tracks, beams, most_sigma_m
        self._sections, self._sweeps = Sections(tracks, beams), 0
        self._seen = np.zeros((CAPACITY, 3))  # each slot's key, returns and ground when it was last reported
        self._reported = np.zeros((CAPACITY, 2))  # and its DBH with its deviation
        self._round: Iterator[None] | None = None  # of measuring, while one is under way
        self._ready: list[Sighting] | None = None  # when it has ended

    def advance(self, ground: GroundPlanes) -> bool:
        """Do a part of a round of measuring, so that no scan waits long. True once `sightings` has no more to do."""
        if self._ready is None:
            going, self._round = self._round or self._measure(ground, last=False), None  # one that fails is given up
            next(going, None)
            self._round = going
        return self._ready is not None

    def sightings(self, ground: GroundPlanes) -> list[Sighting]:
        """The confirmed stems of which more is known since the last call: of them, their ground or the lidar.

        Unless a round has just ended, they are brought up to date as if the drive ended here.
        """
        if self._ready is None:
            list(chain(self._round or (), self._measure(ground, last=True)))
        ready, self._ready, self._round = self._ready, None, None
        return list({sighting.key: sighting for sighting in ready or ()}.values())

    def _measure(self, ground: GroundPlanes, last: bool) -> Iterator[None]:
        tracks, sections = self._tracks, self._sections
        if tracks.sweeps == self._sweeps:
            self._ready = self._ready or []
            return
        stems, self._sweeps = tracks.alive(), tracks.sweeps if last else -1
        self._beams.retire(set(tracks.state["key"][stems].tolist()))
        stems = stems[confirmed(tracks, stems)]
        keys, offsets = tracks.state["key"][stems], ground_offsets(tracks, stems, ground)
        changed, due = self._changed(stems, offsets, last)
        yield from sections.fit(stems[due], offsets[due])
        tracks.spill_rad, followed = self._beams.spill_rad(), tracks.state["key"][stems] == keys
        stems, offsets, changed, due = stems[followed], offsets[followed], changed[followed], due[followed]

        now, before = np.hstack(sections.diameters(stems, 1)), self._reported[stems]
        moved = (abs(now - before) > [_DBH_CHANGE_M, 0] + before * [0, _SIGMA_CHANGE]).any(axis=1)
        changed |= due | (moved & sections.fitted(stems))
        self._reported[stems[changed]] = now[changed]
        self._ready = (self._ready or []) + self._sightings(stems[changed], offsets[changed])

    def _changed(self, stems: Ints, offsets: Floats, last: bool) -> tuple[Mask, Mask]:
        """Whose tracked shape or ground has changed since the last call, and whose sections are worth fitting again."""
        state, sections = self._tracks.state[stems], self._sections
        now = np.column_stack([state["key"], state["fitted"], offsets])
        changed = (np.abs(now - self._seen[stems]) > _GROUND_CHANGE_M).any(axis=1)
        self._seen[stems[changed]] = now[changed]
        growth = state["offered"] / np.where(sections.fitted(stems), sections.offered[stems], _FIRST_RETURNS)
        ripe = (growth > _GROWTH) | sections.resized(stems) | (sections.slivers(stems) & (growth > _SLIVER_GROWTH))
        ripe |= (~changed | last) & ((growth > _LAST_GROWTH) | sections.outdated(stems))
        ripe |= sections.fitted(stems) & (np.abs(offsets - sections.grounds[stems]) > 4 * _GROUND_CHANGE_M)
        return changed, ripe & (state["outlined"] >= _LEAST_OUTLINE)

    def _sightings(self, stems: Ints, offsets: Floats) -> list[Sighting]:
        tracks, sections = self._tracks, self._sections
        marks, state = _at_breast(tracks, stems, offsets), tracks.state[stems]
        diameters, fit_sigmas = sections.diameters(stems)
        # Where an edge was hidden in most views, an outline that is narrower than the tracked front may be a shadow's.
        hidden = 1 - sections.sample(stems)[..., shape.OUTLINED].mean(axis=1)
        narrower_m = hidden * (2 * marks.radii_m - diameters[:, 0])
        half_seen, hard = hidden > 0.5, self._hard(stems)
        shaded = sections.fitted(stems) & half_seen & (narrower_m > fit_sigmas[:, 0])
        crowded = _crowded(tracks, stems)
        doubts_m = [sections.unevenness_m(stems), shaded * narrower_m, crowded * _CROWDED_DOUBT_M]
        sigmas = np.hypot(fit_sigmas, np.linalg.norm(doubts_m, axis=0)[:, None])
        on, near = (sections.counts[stems, :, column] for column in (likelihood.ON, likelihood.ALL))
        measured = (on >= _SECTION_RETURNS) & (on >= _SECTION_SHARE * near) & (sigmas[:, 1:] <= self._most_sigma_m)
        measured &= fit_sigmas[:, 1:] <= _LOOSE_FIT_M
        given = hard & (sigmas[:, 0] <= self._most_sigma_m) & (measured.sum(axis=1) >= _LEAST_SECTIONS)
        # Where breast height was hidden, it is the taper that is uncertain, and the sections must be firm instead.
        carried = ~measured[:, near_breast(likelihood.HEIGHTS_M)].any(axis=1)
        firm = (measured & (fit_sigmas[:, 1:] <= _FIRM_FIT_M)).sum(axis=1) >= _LEAST_SECTIONS
        given &= (fit_sigmas[:, 0] <= _LOOSE_FIT_M) | (carried & firm)
        given &= ~(half_seen & (diameters[:, 0] < _SLIVER * 2 * marks.radii_m)) & ~sections.slivers(stems)
        uneven = hard & (fit_sigmas[:, 0] <= _FIRM_FIT_M) & (sigmas[:, 0] > self._most_sigma_m)
        curves = np.stack(np.broadcast_arrays(likelihood.HEIGHTS_M, diameters[:, 1:], sigmas[:, 1:]), axis=2)

        marks.centres[given, :2] = tracks.feet[stems[given], :2] + sections.centres(stems[given])
        marks.radii_m[given] = diameters[given, 0] / 2
        rooted = (tracks.spans[stems, 0] < _ROOT_M) | (state["baseline_m"] > _BASELINE_M)
        rooted &= given | (marks.sigmas_m < 0.01)
        measured &= given[:, None]
        ends, curves = np.cumsum(measured.sum(axis=1)).tolist(), curves[measured]
        rows = zip(
            state["key"].tolist(), marks.centres, marks.leans, marks.radii_m.tolist(), marks.sigmas_m.tolist(),
            np.where(given, sigmas[:, 0], np.array(None)), [curves[a:b].copy() for a, b in pairwise([0, *ends])],
            rooted.tolist(), (given & carried).tolist(), (uneven | shaded).tolist(), strict=True,
        )  # fmt: skip
        return [
            Sighting(key, centre, lean, radius_m, sigma_m, dbh_sigma_m, curve, root, far, revokes_dbh=revokes)
            for key, centre, lean, radius_m, sigma_m, dbh_sigma_m, curve, root, far, revokes in rows
        ]

    def _hard(self, stems: Ints) -> Mask:
        """The sections were fitted to a hard surface: few rays pass through it, and few returns lie inside."""
        tally, counts = self._tracks.tallies[stems], self._sections.counts[stems].sum(axis=1)
        empty = counts[:, likelihood.INSIDE] <= _MOST_INSIDE * counts[:, likelihood.ALL]
        return self._sections.wide_enough(stems) & empty & (tally[:, THROUGH] <= _MOST_THROUGH * tally[:, ON])


def _crowded(tracks: StemTracks, stems: Ints) -> Mask:
    """Which of `stems` have a twin, or another stem as near. The edge that faces it is hidden or taken for its."""
    usable = tracks.usable()
    return tracks.state["twin"][stems] | np.isin(stems, usable[tracks.standing(usable).neighbours(_CROWDED_M)[0]])


def ground_offsets(tracks: StemTracks, stems: Ints, ground: GroundPlanes) -> Floats:
    """How far the ground lies above the foot that each stem was given when it was first seen."""
    shapes = tracks.shapes[stems]
    at_ground = tracks.centres(stems) - shape.PIVOT_M * shapes[:, [shape.LEAN_X, shape.LEAN_Y]]
    return np.nan_to_num(ground.under(at_ground) - tracks.feet[stems, 2])


def _at_breast(tracks: StemTracks, stems: Ints, offsets: Floats) -> Landmarks:
    shapes, covariances, height = tracks.shapes[stems], tracks.covariances[stems], BREAST_HEIGHT_M + offsets
    t = (height - shape.PIVOT_M)[:, None]
    place, lean, bend = (shapes[:, [shape.X + k, shape.Y + k]] for k in range(3))
    places = tracks.feet[stems] + np.column_stack([place + t * (lean + t * bend), height])
    radii = (shape.radius_terms(height) * shapes[:, shape.RADIUS : shape.SWELL + 1]).sum(axis=1)
    middle = tracks.spans[stems].mean(axis=1, keepdims=True) - shape.PIVOT_M
    sigmas = np.sqrt(covariances[:, shape.X, shape.X] + covariances[:, shape.Y, shape.Y])
    return Landmarks(places, lean + 2 * middle * bend, radii, sigmas)
