"""Which of the stems near the machine are trees, and what they measure."""

import numpy as np

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.compiled import kernel
from tree_perception.core.records import BREAST_HEIGHT_M
from tree_perception.ground.planes import GroundPlanes
from tree_perception.stems import shape
from tree_perception.stems.records import Landmarks, Sighting
from tree_perception.stems.shape import weighed_miss
from tree_perception.stems.sweeps.rays import FOOT, NEAR, ON, THROUGH, UNDER
from tree_perception.stems.sweeps.tracks import StemTracks

_LEAST_VIEWS, _LEAST_HITS = 3, 50
_LEAST_LENGTH_M, _LEAST_TOP_M = 1.3, 2.3  # the latter is more than a person
_CLEAN_SHARE = 0.8  # of its returns that must lie on a stem of which only the lowest part is in view
_LEAST_RADIUS_M, _PLACED_M = 0.02, 0.06
_BASELINE_M, _ROOT_M = 1.5, 0.5
_MOST_INSIDE = 0.025  # of its returns, beyond what noise puts there, for a stem to be bark and not a sleeve of needles
_LEAST_OUTLINE = 4  # rays on both sides, without which a sliver of a thick stem looks like a thin one
_WIDTH = 2.5
_QUIET_M = 0.025  # range noise up to which the tracked shape is as good a measure as any
_SECTION_M = 0.5
_SECTIONS = round(shape.HIGHEST_M / _SECTION_M)
_SECTION_RETURNS, _SECTION_SHARE = 12, 0.65
_KINK_M = 0.005  # by which a section's centre may leave the smooth axis
_BEAM_DOUBT = 0.05  # of the beam's width: how well its effect on a diameter is known
_RANGE_BIAS = 0.07  # of the range noise: what is common to all returns


def confirmed(tracks: StemTracks, stems: Ints) -> Mask:
    """Trees are seen several times, have an empty interior, and go on from the ground to above a person's height."""
    state, tally, (low, high) = tracks.state[stems], tracks.tallies[stems], tracks.spans[stems].T
    seen = (state["views"] >= _LEAST_VIEWS) & (state["hits"] >= _LEAST_HITS)
    tall = (high - low >= _LEAST_LENGTH_M) & (high >= _LEAST_TOP_M)
    tall |= tracks.open_topped(stems) & (low < BREAST_HEIGHT_M) & (state["share"] > _CLEAN_SHARE)
    hanging = tally[:, UNDER] > 0.7 * tally[:, FOOT] + 3
    seen &= tracks.covariances[stems, shape.X, shape.X] + tracks.covariances[stems, shape.Y, shape.Y] < _PLACED_M**2
    return seen & tall & ~hanging & tracks.solid(stems) & (tracks.shapes[stems, shape.RADIUS] >= _LEAST_RADIUS_M)


def landmarks(tracks: StemTracks, stems: Ints, ground: GroundPlanes) -> Landmarks:
    """The axis and radius of `stems` at breast height."""
    return _at_breast(tracks, tracks.shapes, stems, ground_offsets(tracks, stems, ground))


def measure(tracks: StemTracks, stems: Ints, ground: GroundPlanes, most_sigma_m: float) -> list[Sighting]:
    """Position, lean, DBH and stem curve. A diameter less certain than `most_sigma_m` is left out."""
    offsets, shapes = ground_offsets(tracks, stems, ground), tracks.shapes.copy()
    sensor = (tracks.noise_m, tracks.beam_rad, tracks.noise_m > _QUIET_M)
    if tracks.noise_m > _QUIET_M:
        shape.refit(shapes, tracks.returns, tracks.counts, stems, (_WIDTH,) * 3, *sensor)
    marks = _at_breast(tracks, shapes, stems, offsets)
    heights = np.append((np.arange(_SECTIONS) + 0.5) * _SECTION_M, BREAST_HEIGHT_M)
    terms = shape.radius_terms(heights + offsets[:, None])
    part = slice(shape.RADIUS, shape.SWELL + 1)
    radii = (terms @ shapes[stems, part, None])[..., 0]
    variances = ((terms @ tracks.covariances[stems, part, part]) * terms).sum(axis=2)

    normal, slope, on, near, reach = _section_sums(shapes, tracks.returns, tracks.counts, stems, offsets, *sensor)
    shared = (_BEAM_DOUBT * tracks.beam_rad * reach) ** 2 + (_RANGE_BIAS * tracks.noise_m) ** 2
    covariance = np.linalg.inv(normal + np.diag([_KINK_M**-2, _KINK_M**-2, 1.0]))[..., 2, :]
    diameters = 2 * (radii[:, :-1] + (covariance * slope).sum(axis=2))
    sigmas = np.sqrt(4 * (covariance[..., 2] + variances[:, :-1]) + shared[:, None])
    measured = (on >= _SECTION_RETURNS) & (on >= _SECTION_SHARE * near) & (sigmas <= most_sigma_m)
    curves = np.stack(np.broadcast_arrays(heights[:-1], diameters, sigmas), axis=2)

    dbh_sigmas, state = np.sqrt(4 * variances[:, -1] + shared), tracks.state[stems]
    given = (
        _measurable(tracks, stems, measured[:, int(BREAST_HEIGHT_M / _SECTION_M)])
        & (dbh_sigmas <= most_sigma_m)
        & (measured.sum(axis=1) >= 2)
    )
    rooted = ((tracks.spans[stems, 0] < _ROOT_M) | (state["baseline_m"] > _BASELINE_M)) & (
        given | (marks.sigmas_m < 0.01)
    )
    return [
        Sighting(
            key, marks.centres[k], marks.leans[k], float(marks.radii_m[k]), float(marks.sigmas_m[k]),
            float(dbh_sigmas[k]) if given[k] else None, curves[k, measured[k] & given[k]], bool(rooted[k]),
        )
        for k, key in enumerate(state["key"].tolist())
    ]  # fmt: skip


def _measurable(tracks: StemTracks, stems: Ints, bare_at_breast: Mask) -> Mask:
    """Both edges were seen, and the returns lie on a hard surface: few pass through, crowd around or lie inside."""
    tally, state = tracks.tallies[stems], tracks.state[stems]
    clean = (tally[:, THROUGH] <= 0.1 * tally[:, ON]) & ((tally[:, NEAR] <= 0.5 * tally[:, ON]) | bare_at_breast)
    hard = state["inside"] <= _MOST_INSIDE + 1.5 * tracks.typical_inside()
    return clean & hard & (state["outlined"] >= _LEAST_OUTLINE)


def ground_offsets(tracks: StemTracks, stems: Ints, ground: GroundPlanes) -> Floats:
    """How far the ground lies above the foot that each stem was given when it was first seen."""
    shapes = tracks.shapes[stems]
    at_ground = tracks.centres(stems) - shape.PIVOT_M * shapes[:, [shape.LEAN_X, shape.LEAN_Y]]
    return np.nan_to_num(ground.under(at_ground) - tracks.feet[stems, 2])


def _at_breast(tracks: StemTracks, shapes: Floats, stems: Ints, offsets: Floats) -> Landmarks:
    shapes, covariances, height = shapes[stems], tracks.covariances[stems], BREAST_HEIGHT_M + offsets
    t = (height - shape.PIVOT_M)[:, None]
    place, lean, bend = (shapes[:, [shape.X + k, shape.Y + k]] for k in range(3))
    centres = tracks.feet[stems] + np.column_stack([place + t * (lean + t * bend), height])
    radii = (shape.radius_terms(height) * shapes[:, shape.RADIUS : shape.SWELL + 1]).sum(axis=1)
    middle = tracks.spans[stems].mean(axis=1, keepdims=True) - shape.PIVOT_M
    sigmas = np.sqrt(covariances[:, shape.X, shape.X] + covariances[:, shape.Y, shape.Y])
    return Landmarks(centres, lean + 2 * middle * bend, radii, sigmas)


@kernel
def _section_sums(
    shapes: Floats, returns: Floats, counts: Ints, stems: Ints, offsets: Floats, noise: float, beam: float, by_ray: bool
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """For each section, the normal equations of a change of centre and radius, and its returns on and near the stem.

    Last comes each stem's mean range.
    """
    normal, slope = np.zeros((len(stems), _SECTIONS, 3, 3)), np.zeros((len(stems), _SECTIONS, 3))
    on, near = np.zeros((len(stems), _SECTIONS)), np.zeros((len(stems), _SECTIONS))
    reach = np.zeros(len(stems))
    for k in range(len(stems)):
        s = stems[k]
        for n in range(counts[s]):
            reach[k] += np.sqrt(returns[s, n, 3] ** 2 + returns[s, n, 4] ** 2) / counts[s]
            section = int((returns[s, n, 2] - offsets[k]) / _SECTION_M)
            if not 1 <= section < _SECTIONS:
                continue
            miss, nx, ny, variance, trust = weighed_miss(shapes, returns, s, n, _WIDTH, noise, beam, by_ray)
            on[k, section] += trust
            near[k, section] += 1
            row = (nx, ny, 1.0)
            for a in range(3):
                slope[k, section, a] += row[a] * miss * trust / variance
                for b in range(3):
                    normal[k, section, a, b] += row[a] * row[b] * trust / variance
    return normal, slope, on, near, reach
