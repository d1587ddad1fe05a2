from dataclasses import replace

import numpy as np
import pytest

from tree_perception.stems import shape
from tree_perception.stems.sweeps import rays
from tree_perception.stems.sweeps.existence import LISTED, SURE, confidences
from tree_perception.stems.sweeps.followed import FollowedStems, joined

TREE = {"ON": 900, "THROUGH": 15, "LEFT": 400, "RIGHT": 400, "FLANK": 300, "FOOT": 90, "UNDER": 2, "OVER": 0}


def followed(counts=(), scale=1.0, lean=0.0, x=0.0, **changes):
    tally = np.zeros((1, rays.COUNTS))
    for name, count in (TREE | dict(counts)).items():
        tally[0, getattr(rays, name)] = scale * count
    figures = {"keys": int(100 * x) + 1, "grounds_m": 0.0, "sigmas_m": 0.005, "spans_m": (0.4, 7.0), "viewpoints": 20.0}
    figures |= {"baselines_m": 5.0, "shares": 0.93, "outlined": 300.0, "returns": None, "sampled": 0} | changes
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
        pytest.param(followed({"LEFT": 10, "RIGHT": 10, "FLANK": 2000}, shares=0.7), id="a wall"),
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


def test_rays_from_one_viewpoint_count_for_less_than_as_many_from_several():
    doubtful = followed({"THROUGH": 240}, scale=10)
    assert confidences(replace(doubtful, viewpoints=np.ones(1)))[0] < confidences(doubtful)[0] - 0.02


def test_a_leaning_stem_is_a_tree_unless_it_rests_against_another():
    leaning = followed(lean=0.45)
    assert confidences(leaning)[0] > SURE
    assert confidences(joined([leaning, followed(x=2.5)])) == pytest.approx([0, 1], abs=0.02)
