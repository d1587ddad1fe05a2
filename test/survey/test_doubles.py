import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tree_perception.core.errors import InputError
from tree_perception.core.records import StemSection, Tree
from tree_perception.survey.doubles import bark_offset_m, copies_among


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def listed(places, dbh_m):
    curve = (StemSection(1.3, 0.2),)
    return [Tree(k, x, y, 1.3, dbh_m=dbh_m[k], curve=curve, found_by="stem") for k, (x, y) in enumerate(places)]


def stand(rng, side):
    places = 3.5 * np.mgrid[:side, :side].reshape(2, -1).T + rng.uniform(-1.2, 1.2, (side**2, 2))
    return places, rng.uniform(0.1, 0.35, side**2)


@pytest.mark.parametrize(("shift_m", "turn_deg"), [((0.3, 0.2), 0), ((-1, 0.9), 0), ((0.5, 0), 2)])
def test_a_second_pass_that_doubles_every_stem_is_refused(rng, shift_m, turn_deg):
    places, dbh_m = stand(rng, 4)
    turn = Rotation.from_euler("z", turn_deg, degrees=True).as_matrix()[:2, :2]
    second = (places - 5) @ turn.T + 5 + shift_m + rng.normal(0, 0.01, places.shape)
    with pytest.raises(InputError, match=r"twice.*not registered"):
        copies_among(listed(np.r_[places, second], np.r_[dbh_m, dbh_m + rng.normal(0, 0.01, 16)]))


def test_stems_that_are_doubled_in_one_corner_are_listed_once(rng):
    places, dbh_m = stand(rng, 15)
    corner = np.flatnonzero((places < 12.2).all(axis=1))
    copies, (warning,) = copies_among(listed(np.r_[places, places[corner] + 0.3], np.r_[dbh_m, dbh_m[corner]]))
    assert len(copies) == len(corner) and f"{len(corner)} stems are in the cloud twice" in warning


@pytest.mark.parametrize("kind", ["dense", "rows", "rows with gaps", "twin rows", "twins", "coppice"])
def test_stems_that_do_stand_close_are_no_copies(rng, kind):
    grid, sites = np.mgrid[:20, :20].reshape(2, -1).T, stand(rng, 10)[0]
    places = {
        "dense": rng.uniform(0, 20, (400, 2)),
        "rows": grid * (0.5, 2),
        "rows with gaps": (grid * (0.5, 2))[rng.random(400) < 0.5],
        "twin rows": np.r_[grid * (2.5, 6), grid * (2.5, 6) + (0, 0.75)],
        "twins": np.repeat(sites, 2, axis=0) + rng.normal(0, 0.15, (200, 2)),
        "coppice": np.repeat(sites, 4, axis=0) + rng.normal(0, 0.25, (400, 2)),
    }[kind]
    places = places + rng.normal(0, 0.03, places.shape)
    assert copies_among(listed(places, rng.normal(0.15, 0.03, len(places)))) == (set(), [])


def slices(rng, arc=1.0):
    turns = np.pi * rng.uniform(-arc, arc, (12, 150))
    rings = rng.uniform(0.07, 0.16, (12, 1, 1)) * np.stack([np.cos(turns), np.sin(turns)], axis=2)
    return rings + rng.normal(0, 0.004, rings.shape)


@pytest.mark.parametrize("arc", [1.0, 0.5])
@pytest.mark.parametrize("offset_m", [0.09, 0.2])
def test_copies_that_overlap_show_in_the_slices(rng, arc, offset_m):
    rings = slices(rng, arc)
    rings[:, ::2] += offset_m * np.array([0.8, 0.6])
    assert bark_offset_m(list(rings)) == pytest.approx(offset_m, abs=0.015)


@pytest.mark.parametrize("arc", [1.0, 0.5])
@pytest.mark.parametrize("step_m", [(0.001, 0.001), (0.001, 0.08), (0.05, 0.05)], ids=["plain", "scan lines", "a grid"])
def test_single_bark_does_not(rng, arc, step_m):
    assert bark_offset_m(list(np.round(slices(rng, arc) / step_m) * step_m)) is None
