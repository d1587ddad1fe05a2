"""Where one pattern of stems lies in another, with no first guess.

A pose is weighed by how much likelier it makes the pairs than stems scattered at random would. It is accepted only
if that outweighs the number of poses there were to choose from, and if no other pose comes close.
"""

from dataclasses import dataclass

import numpy as np

from tree_perception.core.arrays import Complexes, Floats, Ints
from tree_perception.core.geometry.pattern_index import Pattern
from tree_perception.core.geometry.pattern_search import Limits, Search

_LEAST_PAIRS = 4
_LEAST_LOG_ODDS = 7.0  # about 1000 to 1, against chance and against the next best pose
# Rows fit so well one row off that odds alone would mislead. The lead must also be this share of the best pose's
# evidence, after the short search and after the full one.
_LEAST_MARGINS = (0.6, 0.3)
_LEAD_IN_ROWS = 20.0
_FINALISTS = 6
_SIGMAS = np.array([0.4, 0.25, 0.15, 0.08])  # tolerances: the scatter of true pairs is one of these
_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])  # and so is the share of the source that has a partner
_ODD_DIAMETERS = 0.15  # share of true pairs whose diameters disagree
_DENSITY_NEIGHBOURS = 6
_DIAMETER_TOLERANCE_M = 0.06
_LEAST_FOR_GROWTH = 8  # pairs with diameters, to tell what all have grown by
_STEPPING_STEMS, _STEPS = 4, 6  # paired stems, and the neighbours of each onto which it is moved to find a rival
_PATCH_STEMS_PER_M = 300  # stems in a patch for each metre of tolerance, since coarser places each say less
_STEMS_PER_PROBE, _PATCHES = 16, 3


@dataclass(frozen=True)
class PatternMatch:
    """A rigid motion of the plane that lays the source stems on the target stems."""

    turn_rad: float  # anticlockwise about the source's origin
    shift_m: Floats  # (2,) added after the turn
    pairs: Ints  # (k, 2) indices into the source and the target, each stem at most once
    rms_m: float  # of the distances within the pairs
    log_odds: float  # natural logarithm of the odds against a chance match
    margin: float  # share of its evidence that the best different pose lacks: 0 is a tie, 1 no rival

    @property
    def target_from_source(self) -> Floats:
        """The motion as a 4 x 4 matrix that leaves z alone."""
        matrix, cos, sin = np.eye(4), np.cos(self.turn_rad), np.sin(self.turn_rad)
        matrix[:2, :2], matrix[:2, 3] = ((cos, -sin), (sin, cos)), self.shift_m
        return matrix

    def apply(self, xy: Floats) -> Floats:
        """Source places (n, 2) in the target's frame."""
        return xy @ self.target_from_source[:2, :2].T + self.shift_m


@dataclass(frozen=True)
class _Weighed:
    turn: complex
    shift: complex
    pairs: Ints
    evidence: float  # log likelihood ratio
    log_odds: float


def match_pattern(
    source_xy: Floats,
    target_xy: Floats,
    tolerance_m: float = 0.25,
    *,
    source_diameters_m: Floats | None = None,
    target_diameters_m: Floats | None = None,
    diameter_tolerance_m: float = _DIAMETER_TOLERANCE_M,
    max_shift_m: float = np.inf,
    max_turn_rad: float = np.pi,
) -> PatternMatch | None:
    """Find `source_xy` (n, 2) in `target_xy` (m, 2), or None if no pose stands out. Either may hold stems of its own.

    `tolerance_m` is the furthest apart that two sightings of one stem are likely to be, about 2.5 sigma; likewise
    `diameter_tolerance_m`, with NaN for an unknown diameter. `max_shift_m` limits how far the source's centre moves,
    and `max_turn_rad` its turn: to use a guess, move the source by it first. It is quicker with the smaller as source.
    """
    limits = Limits(tolerance_m, diameter_tolerance_m, max_shift_m, max_turn_rad)
    return _match(Pattern(source_xy, source_diameters_m), Pattern(target_xy, target_diameters_m), limits)


def match_overlap(
    source: Pattern, target: Pattern, tolerance_m: float, max_shift_m: float = np.inf, max_turn_rad: float = np.pi
) -> PatternMatch | None:
    """`match_pattern` for patterns that are kept, and that may be large and share only a corner.

    A large source is judged by the patch of it that looks most like a part of the target. Judged whole, what lies
    outside the target would count against the true pose, and any pose that lays rows on rows would outweigh it.
    """
    limits = Limits(tolerance_m, _DIAMETER_TOLERANCE_M, max_shift_m, max_turn_rad)
    patch_size = round(_PATCH_STEMS_PER_M * tolerance_m)
    if len(source) <= 2 * patch_size or len(target) < _LEAST_PAIRS or np.isfinite(max_shift_m):
        return _match(source, target, limits)
    search = Search(source, target, limits, _typical_density(target, limits))
    places = search.likely_places(len(source) // _STEMS_PER_PROBE + patch_size)
    for _ in range(_PATCHES):
        if not len(places):
            break
        distances_m, patch = source.tree.query([places[0].real, places[0].imag], patch_size)
        if match := _match(source.part(patch), target, limits):
            return _extended(match, search, places[0])
        places = places[abs(places - places[0]) > distances_m[-1]]
    return None


def _match(source: Pattern, target: Pattern, limits: Limits) -> PatternMatch | None:
    if len(source) < _LEAST_PAIRS:
        return None
    if np.isfinite(limits.max_shift_m):  # about the source's centre, a pose's shift is how far that moves
        reach_m = abs(source.places).max() + limits.max_shift_m + limits.tolerance_m
        within = abs(target.places - complex(*(source.origin - target.origin))) <= reach_m
        target = target.part(np.flatnonzero(within), source.origin)
    if len(target) < _LEAST_PAIRS or (found := _outstanding_pose(source, target, limits)) is None:
        return None
    best, margin = found
    return PatternMatch(*_motion(source, target, best.turn, best.shift, best.pairs), best.log_odds, margin)


def _motion(
    source: Pattern, target: Pattern, turn: complex, shift: complex, pairs: Ints
) -> tuple[float, Floats, Ints, float]:
    """The first fields of a PatternMatch: in the caller's frames and rows, and not about the patterns' origins."""
    here, there = pairs.T
    rms_m = float(np.sqrt(np.mean(abs(turn * source.places[here] + shift - target.places[there]) ** 2)))
    shift += complex(*target.origin) - turn * complex(*source.origin)
    rows = np.column_stack([source.ids[here], target.ids[there]])
    return float(np.angle(turn)), np.array([shift.real, shift.imag]), rows, rms_m


def _extended(match: PatternMatch, search: Search, middle: complex) -> PatternMatch:
    """The match of a patch around `middle`, fitted to all the stems that the two patterns share."""
    source, target = search.source, search.target
    turn, shift = np.exp(1j * match.turn_rad), complex(*(match.apply(source.origin) - target.origin))
    turns, shifts = search.spread(np.array([turn]), np.array([shift]), np.array([middle]))
    partners = search.partners(turns, shifts)[0][0]
    pairs = _pairs(source, target, turns[0], shifts[0], partners, search.limits.tolerance_m)
    if len(pairs) < len(match.pairs):
        return match
    return PatternMatch(*_motion(source, target, turns[0], shifts[0], pairs), match.log_odds, match.margin)


def _outstanding_pose(source: Pattern, target: Pattern, limits: Limits) -> tuple[_Weighed, float] | None:
    """The pose that beats both chance and its rivals, and its margin."""
    density = _typical_density(target, limits)
    search, area_m2 = Search(source, target, limits, density), len(target) / density
    for least_margin, (turns, shifts) in zip(_LEAST_MARGINS, search.poses(), strict=True):
        ranked = _ranked_poses(search, turns, shifts, area_m2)
        if ranked and ranked[0].log_odds >= _LEAST_LOG_ODDS:
            best, *rivals = ranked
            rivals += _ranked_poses(search, *_one_stem_off(search, best), area_m2, besides=best)
            lead = best.evidence - max([0.0, *(rival.evidence for rival in rivals)])
            # Rows laid on rows pair more stems than chance would. So does any pattern in which a rival beats chance.
            repeats = source.in_rows or target.in_rows or any(rival.log_odds > 0 for rival in rivals)
            if lead >= max(least_margin * best.evidence, _LEAD_IN_ROWS if repeats else _LEAST_LOG_ODDS):
                return best, lead / best.evidence
    return None


def _one_stem_off(search: Search, pose: _Weighed) -> tuple[Complexes, Complexes]:
    """The poses that move a paired stem onto a neighbour of its partner. In rows, the search may miss them."""
    target = search.target
    stepping = pose.pairs[:: len(pose.pairs) // _STEPPING_STEMS, 1][:_STEPPING_STEMS]
    neighbours = target.tree.query(target.xy[stepping], min(_STEPS + 1, len(target)))[1][:, 1:]
    shifts = pose.shift + (target.places[neighbours] - target.places[stepping, None]).ravel()
    turns = np.full(len(shifts), pose.turn)
    for _ in range(2):
        turns, shifts = search.refit(turns, shifts, search.partners(turns, shifts)[0])
    return turns, shifts


def _ranked_poses(
    search: Search, turns: Complexes, shifts: Complexes, area_m2: float, besides: _Weighed | None = None
) -> list[_Weighed]:
    """The few best poses that differ from each other and from `besides`, the likeliest first.

    The target covers `area_m2`.
    """
    source, target, limits = search.source, search.target, search.limits
    partners, support = search.partners(turns, shifts)
    radius_m = np.sqrt(np.mean(abs(source.places) ** 2))
    support[(abs(shifts) > limits.max_shift_m) | (abs(np.angle(turns)) > limits.max_turn_rad)] = 0
    area_m2 = min(area_m2 + np.pi * radius_m**2, np.pi * (limits.max_shift_m + limits.tolerance_m) ** 2)
    choice_m3 = area_m2 * (2 * min(limits.max_turn_rad, np.pi) * radius_m + limits.tolerance_m)

    def strike_out(turn: complex, shift: complex, pairs: Ints) -> None:
        """Leave out the poses that are this one again."""
        support[2 * (partners[:, pairs[:, 0]] == pairs[:, 1]).sum(axis=1) > len(pairs)] = 0
        support[np.hypot(abs(shifts - shift), radius_m * abs(turns - turn)) < 2 * limits.tolerance_m] = 0

    if besides:
        strike_out(besides.turn, besides.shift, besides.pairs)
    weighed: list[_Weighed] = []
    for _ in range(_FINALISTS):
        if not support.any():
            break
        k = int(support.argmax())
        pairs = _pairs(source, target, turns[k], shifts[k], partners[k], limits.tolerance_m)
        strike_out(turns[k], shifts[k], pairs)
        if len(pairs) >= _LEAST_PAIRS:
            own = np.full((1, len(source.xy)), -1)
            own[0, pairs[:, 0]] = pairs[:, 1]
            (turn,), (shift,) = search.refit(turns[k : k + 1], shifts[k : k + 1], own)
            weighed.append(_weigh(source, target, turn, shift, pairs, limits, choice_m3))
    return sorted(weighed, key=lambda pose: -pose.evidence)


def _pairs(source: Pattern, target: Pattern, turn: complex, shift: complex, partners: Ints, tolerance_m: float) -> Ints:
    """The pairs within the tolerance, with each target stem given to its nearest source stem."""
    gaps = np.where(partners >= 0, abs(turn * source.places + shift - target.places[partners]), np.inf)
    close = np.argsort(gaps)[: np.count_nonzero(gaps <= tolerance_m)]
    close = np.sort(close[np.unique(partners[close], return_index=True)[1]])
    return np.column_stack([close, partners[close]])


def _weigh(
    source: Pattern, target: Pattern, turn: complex, shift: complex, pairs: Ints, limits: Limits, choice_m3: float
) -> _Weighed:
    """`choice_m3` is the volume of poses there were to choose from, with a turn measured by how far stems move."""
    here, there = pairs.T
    gaps2 = abs(turn * source.places[here] + shift - target.places[there]) ** 2
    variances = (_SIGMAS[:, None] * limits.tolerance_m) ** 2
    ratios = np.exp(-gaps2 / (2 * variances)) / (2 * np.pi * variances * _densities(target, there, limits))
    ratios *= _diameter_ratios(source.diameters_m[here], target, there, limits.diameter_tolerance_m)
    shares = _SHARES[:, None, None]
    unpaired = (len(source.xy) - len(here)) * np.log(1 - _SHARES[:, None])
    evidence = np.log(shares * ratios + 1 - shares).sum(axis=2) + unpaired
    fit_m3 = (2 * np.pi * variances[:, 0] / len(here)) ** 1.5  # of the poses that fit about as well as this one
    log_odds = (evidence + np.log(np.minimum(fit_m3 / choice_m3, 1))).max() - np.log(evidence.size) / 2
    return _Weighed(turn, shift, pairs, float(evidence.max()), float(log_odds))


def _typical_density(stems: Pattern, limits: Limits) -> float:
    return float(np.median(_densities(stems, np.arange(0, len(stems), len(stems) // 32 + 1), limits)))


def _densities(stems: Pattern, which: Ints, limits: Limits) -> Floats:
    """Stems to the square metre around each of `which`: a hit inside a clump is worth less."""
    count = min(_DENSITY_NEIGHBOURS, len(stems.xy) - 1)
    radii_m = np.maximum(stems.tree.query(stems.xy[which], [count + 1])[0][:, 0], limits.tolerance_m)
    return count / (np.pi * radii_m**2)


def _diameter_ratios(diameters_m: Floats, target: Pattern, partners: Ints, tolerance_m: float) -> Floats:
    """How much likelier each diameter is if it belongs to its partner than if it belongs to any stem.

    What all pairs differ by is growth, or the bias of a lidar, and does not count.
    """
    known = target.diameters_m[np.isfinite(target.diameters_m)]
    if not len(known):
        return np.ones(len(partners))
    changes_m = target.diameters_m[partners] - diameters_m
    if np.isfinite(changes_m).sum() >= _LEAST_FOR_GROWTH:
        diameters_m = diameters_m + np.median(changes_m[np.isfinite(changes_m)])
    variance = (_SIGMAS[0] * tolerance_m) ** 2
    anyone = np.exp(-((diameters_m[:, None] - known[:: len(known) // 200 + 1]) ** 2) / (2 * variance)).mean(axis=1)
    own = np.exp(-((diameters_m - target.diameters_m[partners]) ** 2) / (2 * variance))
    return np.nan_to_num(_ODD_DIAMETERS + (1 - _ODD_DIAMETERS) * own / np.maximum(anyone, 0.05), nan=1.0)
