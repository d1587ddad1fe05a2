import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply, inverse, rotation_from_vector, transform
from tree_perception.stems.alignment import align_stems
from tree_perception.stems.records import Landmarks


def marks(centres, leans, radii):
    return Landmarks(centres, leans, radii, np.full(len(radii), 0.01))


@pytest.mark.parametrize("seed", range(4))
def test_stems_give_all_six_degrees_of_freedom_from_no_guess(seed):
    random = np.random.default_rng(seed)
    centres, leans = random.uniform((-40, -40, -1), (40, 40, 1), (300, 3)), random.normal(0, 0.03, (300, 2))
    radii, seen = random.uniform(0.05, 0.2, 300), np.flatnonzero(np.linalg.norm(centres - (10, 5, 0), axis=1) < 18)[::2]
    turn = rotation_from_vector(np.array([0, 0, random.uniform(-3, 3)])) @ rotation_from_vector(
        random.normal(0, 0.01, 3)
    )
    moved = transform(turn, random.normal(0, 20, 3))
    upward = np.c_[leans, np.ones(300)][seen] @ turn
    source = apply(inverse(moved), centres[seen]) + random.normal(0, 0.01, (len(seen), 3))
    found = align_stems(marks(source, upward[:, :2] / upward[:, 2:], radii[seen]), marks(centres, leans, radii))
    assert apply(found.target_from_source, source) == pytest.approx(centres[seen], abs=0.04)


def test_planted_rows_are_refused():
    random = np.random.default_rng(0)
    grid = np.array([(x, y, 0) for x in range(0, 60, 3) for y in range(0, 60, 3)]) + random.normal(0, 0.01, (400, 3))
    seen = grid[np.linalg.norm(grid - (30, 30, 0), axis=1) < 12] + random.normal(0, 0.02, 3)
    part, whole = (marks(xyz, np.zeros((len(xyz), 2)), np.full(len(xyz), 0.1)) for xyz in (seen, grid))
    assert align_stems(part, whole) is None


def test_stems_that_match_in_plan_but_lean_otherwise_are_refused():
    random = np.random.default_rng(0)
    centres, radii = random.uniform((-20, -20, 0), (20, 20, 0), (60, 3)), np.full(60, 0.1)
    ours, theirs = (marks(centres, random.normal(0, 0.03, (60, 2)), radii) for _ in range(2))
    assert align_stems(ours, ours) is not None
    assert align_stems(ours, theirs) is None


def forest(random, count=400):
    """Stems at 700 to the hectare on rolling ground, about the origin."""
    xy = random.uniform(-1, 1, (count, 2)) * np.sqrt(count / 0.07) / 2
    ground = np.sin(xy[:, 0] / 15) + 0.05 * xy[:, 1]
    return marks(np.c_[xy, ground], random.normal(0, 0.04, (count, 2)), random.uniform(0.05, 0.25, count))


def plantation(random, planting_m):
    """Upright stems of one size in rows, with gaps."""
    xy = np.mgrid[-45 : 45 : random.uniform(1.8, 3), -30 : 30 : random.uniform(2.5, 4.5)].reshape(2, -1).T
    xy = (xy + random.normal(0, planting_m, xy.shape))[random.random(len(xy)) < random.uniform(0.5, 1)]
    return marks(np.c_[xy, np.zeros(len(xy))], np.zeros((len(xy), 2)), random.normal(0.1, 0.01, len(xy)))


def visit(random, stand, at=(0, 0), count=60, kept=0.9, place_m=0.02, lean=0.005, radii=None, towards_m=0.0):
    """What a lidar lists of the stems nearest `at`, in a frame of its own, and where those truly stand.

    Every stem claims a sigma of 1 cm. A lidar that sees one side puts it `towards_m` too far along x.
    """
    seen = np.argsort(np.linalg.norm(stand.centres[:, :2] - at, axis=1))[:count]
    seen = seen[random.random(len(seen)) < kept]
    turn = rotation_from_vector(np.array([0, 0, random.uniform(-np.pi, np.pi)]))
    centres = stand.centres[seen] + random.normal((towards_m, 0, 0), place_m, (len(seen), 3))
    leans = (stand.leans[seen] + random.normal(0, lean, (len(seen), 2))) @ turn[:2, :2].T
    radii = (stand.radii_m if radii is None else radii)[seen] + random.normal(0, 0.005, len(seen))
    return marks(apply(transform(turn, random.normal(0, 30, 3)), centres), leans, radii), stand.centres[seen]


def error_m(found, source, truth):
    return np.linalg.norm(apply(found.target_from_source, source.centres) - truth, axis=1).mean()


SECOND_VISITS = {
    "a third felled": lambda stand, random: {"kept": 0.6},
    "from the other direction": lambda stand, random: {"at": (12, 0), "towards_m": 0.08, "kept": 0.7, "place_m": 0.04},
    "another lidar": lambda stand, random: {"place_m": 0.07, "lean": 0.04, "radii": stand.radii_m + 0.02},
    "five years on": lambda stand, random: {
        "kept": 0.7,
        "place_m": 0.04,
        "lean": 0.015,
        "radii": stand.radii_m + random.uniform(0.02, 0.06, len(stand.radii_m)),
    },
}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("change", SECOND_VISITS)
def test_a_second_visit_is_recognised_however_sure_its_stems_claim_to_be(change, seed):
    stand = forest(random := np.random.default_rng(seed))
    seen, truth = visit(random, stand, **SECOND_VISITS[change](stand, random))
    assert error_m(align_stems(seen, stand), seen, truth) < 0.15
    assert align_stems(seen, forest(random)) is None


def test_the_scatter_and_the_sigmas_come_from_the_pairs():
    stand = forest(random := np.random.default_rng(0))
    sharp, blurred = (align_stems(visit(random, stand, place_m=place_m)[0], stand) for place_m in (0.015, 0.07))
    assert (sharp.scatter_m, blurred.scatter_m) == pytest.approx((0.015, 0.07), rel=0.25)
    assert blurred.sigmas[:2] == pytest.approx(0.07 / np.sqrt(len(blurred.targets)), rel=0.4)


@pytest.mark.parametrize("planting_m", [0.02, 0.07, 0.2])
def test_rows_never_match_one_row_off_whether_or_not_the_visits_overlap(planting_m):
    found_count = 0
    for seed in range(30):
        stand = plantation(random := np.random.default_rng(seed), planting_m)
        first, places = visit(random, stand, (-20, 0), random.choice([15, 30, 80, 250]))
        seen, truth = visit(random, stand, (random.choice([-17, -10, 30]), 0), random.choice([12, 20, 50, 250]))
        if found := align_stems(seen, first):
            found_count += 1
            np.testing.assert_array_equal(truth[found.sources], places[found.targets])
    assert found_count >= 10 or planting_m < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_large_maps_that_share_only_an_edge_are_recognised(seed):
    stand = forest(random := np.random.default_rng(seed), 8000)
    first, places = visit(random, stand, (-85, 0), 2000)
    seen, truth = visit(random, stand, (85, 0), 2000)
    shared = {*map(tuple, places)} & {*map(tuple, truth)}
    found = align_stems(seen, first)
    np.testing.assert_array_equal(truth[found.sources], places[found.targets])
    assert len(found.targets) == len(shared) < 100


def test_a_list_without_heights_leans_or_diameters_is_placed_level():
    stand = forest(random := np.random.default_rng(0))
    seen, truth = visit(random, stand)
    bare = marks(seen.centres * (1, 1, np.nan), seen.leans * np.nan, seen.radii_m * np.nan)
    moved = align_stems(bare, stand).target_from_source
    assert moved[2] == pytest.approx([0, 0, 1, 0], abs=1e-6)
    assert apply(moved, seen.centres)[:, :2] == pytest.approx(truth[:, :2], abs=0.1)


def test_a_kept_target_is_indexed_once_and_answers_as_a_new_one():
    stand = forest(random := np.random.default_rng(0), 3000)
    index = stand.pattern
    for kept in (0.9, 0.3, 0.9):  # a sparser view needs longer pairs of stems than the index has yet
        seen = visit(random, stand, random.uniform(-50, 50, 2), 100, kept)[0]
        anew = marks(stand.centres, stand.leans, stand.radii_m)
        assert align_stems(seen, stand).targets == align_stems(seen, anew).targets
    assert stand.pattern is index
