import numpy as np
import pytest

from tree_perception.core.errors import InputError
from tree_perception.harvest.thinning.keep import covered, shapes_in_map
from tree_perception.settings.loading import load_settings


def test_places_circles_and_polygons_of_the_map_frame():
    shapes = shapes_in_map("1 1; 10 0 2; 20 0  30 0  30 10  25 2  20 10")
    inside, outside = [(1.3, 1), (11.9, 0), (21, 5), (29, 5)], [(1.6, 1), (12.1, 0), (25, 5), (31, 5)]
    assert covered(shapes, np.array(inside + outside, float)).tolist() == [True] * 4 + [False] * 4


@pytest.mark.parametrize("text", ["1", "1 2 -3", "1 2 3 4", "1 nan", "a b"])
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match=r"thinning\.keep"):
        load_settings(overrides={"thinning.keep": text})
