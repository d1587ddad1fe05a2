from dataclasses import replace

import numpy as np
import pytest

from tree_perception.stems import shape
from tree_perception.stems.sweeps import rays
from tree_perception.stems.sweeps.census import Census
from tree_perception.stems.sweeps.existence import LISTED, SURE, confidences, like_posts
from tree_perception.stems.sweeps.followed import FollowedStems, joined

TREE = {"ON": 900, "THROUGH": 15, "LEFT": 400, "RIGHT": 400, "FLANK": 300, "FOOT": 90, "UNDER": 2, "OVER": 0}
TREE |= {"BUTT": 0, "BUTT_THROUGH": 0}
STAND, STREET, FENCED_STAND, LANDING = (0, 80), (12, 12), (16, 60), (0, 3)  # walls, and stems that stand free


def followed(counts=(), scale=1.0, lean=0.0, x=0.0, around=0, company=STAND, **changes):
    tally = np.zeros((1, rays.COUNTS))
    for name, count in (TREE | dict(counts)).items():
        tally[0, getattr(rays, name)] = scale * count
    figures = {"keys": int(100 * x) + 1, "grounds_m": 0.0, "sigmas_m": 0.005, "spans_m": (0.4, 7.0), "viewpoints": 20.0}
    figures |= {"baselines_m": 5.0, "shares": 0.93, "outlined": 300.0, "returns": None, "sampled": 0}
    figures |= {"ridges": (5, 500), "noises_m": 0.02} | changes
    figures["ridges"] = (*figures["ridges"], 1000, around, *company, 1)
    shapes = shape.with_priors(0, 0, np.array([[lean, 0]]), np.array([0.1]))
    columns = {name: np.array([value]) for name, value in figures.items()}
    return FollowedStems(**columns, feet=np.array([[x, 0, 0]]), shapes=shapes, rays=tally)


def test_confidence_grows_with_the_rays_and_never_reaches_one():
    rising = [confidences(followed(scale=scale))[0] for scale in (0.005, 0.02, 0.05, 1, 1000)]
    assert rising == sorted(rising) and rising[0] < LISTED and SURE < rising[3] <= rising[4] < 1


@pytest.mark.parametrize(
    "stem",
    [
        pytest.param(followed({"THROUGH": 600}), id="porous foliage"),
        pytest.param(followed(shares=0.5), id="dense foliage"),
        pytest.param(followed({"LEFT": 10, "RIGHT": 10, "FLANK": 2000}, ridges=(100, 500)), id="a wall"),
        pytest.param(followed({"LEFT": 0, "RIGHT": 900, "FLANK": 900}, ridges=(70, 500)), id="a corner"),
        pytest.param(followed(ridges=(200, 500), spans_m=(0.4, 2.8)), id="a post in a fence"),
        pytest.param(followed(around=1500, company=STREET, spans_m=(0.4, 2.8)), id="a pillar of a porch"),
        pytest.param(followed({"FOOT": 0, "UNDER": 90}), id="a fork's limb, or the head"),
        pytest.param(followed({"OVER": 200}, spans_m=(0.4, 1.8)), id="a person"),
    ],
)
def test_what_is_no_tree_is_not_listed(stem):
    assert confidences(stem)[0] < 0.1


@pytest.mark.parametrize(("baseline_m", "sure"), [(0.0, False), (2.0, True)])
def test_a_stem_whose_foot_is_hidden_is_sure_only_once_it_has_stayed_behind(baseline_m, sure):
    [confidence] = confidences(followed({"FOOT": 0, "UNDER": 0}, spans_m=(1.6, 5), baselines_m=baseline_m))
    assert confidence > LISTED and (confidence >= SURE) == sure


@pytest.mark.parametrize(
    "stem",
    [
        pytest.param(followed({"LEFT": 0, "RIGHT": 0, "FLANK": 50}), id="against the sky"),
        pytest.param(followed(ridges=(200, 500)), id="rising above a fence"),
        pytest.param(followed({"FOOT": 4, "UNDER": 45, "BUTT": 70, "BUTT_THROUGH": 20}), id="curving out of a stool"),
    ],
)
def test_what_is_a_tree_all_the_same(stem):
    assert confidences(stem)[0] > SURE


def test_a_slender_upright_stem_is_like_a_post_only_among_walls_and_outside_a_stand():
    places = [followed(company=company, x=x) for x, company in enumerate((STREET, STAND, FENCED_STAND, LANDING))]
    assert like_posts(joined([*places, followed(company=STREET, lean=0.3, x=9)])).tolist() == [True] + [False] * 4


def test_coarse_ranges_need_more_returns_to_show_a_stem():
    assert confidences(followed(scale=0.025, noises_m=0.05))[0] < LISTED < confidences(followed(scale=0.025))[0]
    assert confidences(followed(noises_m=0.05))[0] > SURE


def test_a_structure_that_gave_no_tree_counts_once_and_not_if_a_tree_is_found_there():
    census, doubtful = Census(), [followed(x=x, shares=0.5) for x in (2, 2.1, 5, 30)]
    census.add(joined([*doubtful, followed(x=8), followed({"FOOT": 0, "UNDER": 90}, x=10)]), np.zeros(3))
    assert census.count() == (1, 2)
    census.add(followed(x=5.2), np.zeros(3))
    census.add(followed(x=100), np.array([100.0, 0, 0]))
    assert census.count() == (3, 1)


def test_rays_from_one_viewpoint_count_for_less_than_as_many_from_several():
    doubtful = followed({"THROUGH": 240}, scale=10)
    assert confidences(replace(doubtful, viewpoints=np.ones(1)))[0] < confidences(doubtful)[0] - 0.02


def test_a_leaning_stem_is_a_tree_unless_it_rests_against_another():
    leaning = followed(lean=0.45)
    assert confidences(leaning)[0] > SURE
    assert confidences(joined([leaning, followed(x=2.5)])) == pytest.approx([0, 1], abs=0.02)
