import numpy as np
import pytest

from tree_perception.ground.planes import GroundPlanes
from tree_perception.sensors.lidar.beam import Beams
from tree_perception.settings.drive import TrackingSettings
from tree_perception.stems import shape
from tree_perception.stems.sweeps import rays
from tree_perception.stems.sweeps.measures import Measures
from tree_perception.stems.sweeps.sections import Sections
from tree_perception.stems.sweeps.tracks import StemTracks

RADIUS_M, STEMS, RETURNS = 0.15, 24, 2000
SETTINGS = TrackingSettings(beam_divergence_mrad=0.1)


def seen(stubs_m, seed, passing=True):
    """Stems seen in passing, or from one place. Stubs of mean length `stubs_m` stand out at each one's two edges."""
    random = np.random.default_rng(seed)
    tracks, stems, zero = StemTracks(SETTINGS), np.arange(STEMS), np.zeros(STEMS)
    tracks.state["key"][stems], tracks.counts[stems] = stems + 1, RETURNS
    tracks.shapes[stems] = shape.with_priors(zero, zero, np.zeros((STEMS, 2)), zero + RADIUS_M + stubs_m)
    for stem in stems:
        aside = random.uniform(-0.3, 0.3, 3 * RETURNS)
        edge = RADIUS_M + random.exponential(stubs_m[stem], len(aside)) + random.normal(0.0015, 0.006, len(aside))
        aside = aside[abs(aside) < edge][:RETURNS]
        depth = -np.sqrt(np.maximum(RADIUS_M**2 - aside**2, 0)) + random.normal(0, 0.01, RETURNS)
        views = RETURNS if passing else 1
        away, bearing = random.uniform(5, 12, views), np.exp(1j * random.uniform(-1, 1, views))
        ray = bearing * (np.sqrt(away**2 - aside**2) + depth) * np.exp(1j * np.arcsin(aside / away))
        returns, place = tracks.returns[stem, :RETURNS], ray - bearing * away
        returns[:, :3] = np.column_stack([place.real, place.imag, random.uniform(0.9, 2.5, RETURNS)])
        returns[:, shape.RAY], returns[:, shape.RAY + 1], returns[:, shape.OUTLINED] = ray.real, ray.imag, 1
    tracks.state["fitted"][stems] = tracks.state["offered"][stems] = RETURNS
    tracks.state["baseline_m"][stems] = 10 * passing
    return tracks.followed(GroundPlanes())


def fitted(stubs_m, seed, passing=True):
    followed, stems, sections = seen(stubs_m, seed, passing), np.arange(STEMS), Sections(beams := Beams(SETTINGS))
    sections.follow(followed.keys)
    sections.fit(stems, followed)
    return sections.diameters(stems, 1)[0][:, 0], sections.fraying(), beams.report()[0]


@pytest.mark.parametrize("seed", range(2))
def test_stubs_at_the_edges_are_taken_off_the_stems_that_have_them(seed):
    stubbed = np.arange(STEMS) % 3 == 0
    diameters, fraying, _ = fitted(0.025 * stubbed, seed)
    assert diameters[stubbed].mean() == pytest.approx(diameters[~stubbed].mean(), abs=0.02)  # outlined 5 cm wider
    assert fraying > 3 * fitted(np.zeros(STEMS), seed)[1]


@pytest.mark.parametrize("seed", range(2))
def test_a_machine_that_stands_still_learns_no_range_bias_from_its_noise(seed):
    diameters, _, report = fitted(np.zeros(STEMS), seed, passing=False)
    assert abs(report["range_bias_m"]) < 0.05
    assert diameters.mean() == pytest.approx(2 * RADIUS_M, abs=0.01)


def trees():
    stems = seen(np.zeros(STEMS), 0)
    stems.feet[:, 0], stems.spans_m[:], stems.rays[:, [rays.ON, rays.LEFT, rays.RIGHT]] = (
        np.arange(STEMS),
        (0.4, 6),
        300,
    )
    for values, value in ((stems.shares, 0.95), (stems.viewpoints, 9), (stems.outlined, 90), (stems.noises_m, 0.02)):
        values[:] = value
    stems.sigmas_m[:] = 0.005
    return stems


def test_a_stem_that_was_only_glimpsed_past_something_nearer_has_no_dbh():
    stems = trees()
    stems.rays[:2, rays.RIGHT], stems.sampled[1:3] = 90, 120  # one-sided; that and few returns; few returns
    stems.rays[3, rays.LEFT] = 10  # many returns, but of one edge
    sightings = Measures(Beams(SETTINGS), 0.05).sightings(stems, np.zeros(3), final=True)
    assert [sighting.dbh_sigma_m is not None for sighting in sightings[:4]] == [True, False, True, False]


@pytest.mark.parametrize(("away_m", "fitted_again"), [(8, True), (20, False), (34, True)])
def test_a_far_stem_waits_longer_for_its_next_fit_but_not_until_it_is_let_go(away_m, fitted_again):
    stems, measures, position = trees(), Measures(Beams(SETTINGS), 0.05), np.array([0.0, away_m, 0.0])
    returns, stems.sampled[:] = stems.returns.copy(), 400
    for k, own in enumerate(returns):
        stems.returns[k] = own[:400]
    before = measures.sightings(stems, position)[0]
    stems.returns[:], stems.sampled[:] = returns, RETURNS
    assert (measures.sightings(stems, position)[0].dbh_sigma_m < before.dbh_sigma_m) == fitted_again
