from dataclasses import replace

import numpy as np
import pytest
from PIL import ImageColor

from tree_perception.core.records import Result
from tree_perception.report import picture
from tree_perception.report.backdrop import OCCUPIED_COLOUR


def places(result, *colours):
    """The rows and columns of the map's pixels of each colour."""
    result = replace(result, health=None)  # the whole path then has one colour
    pixels = np.asarray(picture.draw_picture(result))[picture.HEADER : -picture.FOOTER]
    colours = (ImageColor.getrgb(colour) if isinstance(colour, str) else colour for colour in colours)
    return [np.argwhere((pixels == colour).all(axis=2)) for colour in colours]


def test_north_is_up_and_stems_and_cells_are_in_their_places(drive):
    path, felled, occupied = places(drive, picture.PATH, picture.FELLED, OCCUPIED_COLOUR)
    pixels_per_m = np.ptp(path[:, 1]) / 10
    for pixels, from_the_paths_middle in ((felled, (-6, 2)), (occupied, (2.25, -2.75))):
        down, right = (pixels.mean(axis=0) - path.mean(axis=0)) / pixels_per_m
        assert (right, -down) == pytest.approx(from_the_paths_middle, abs=0.25)


def test_advice_colours_the_standing_trees_only(drive):
    assert not len(places(drive, picture.TO_CUT)[0])
    advice = ("cut", "cut", "leave")
    advised = replace(drive, trees=[replace(tree, advice=word) for tree, word in zip(drive.trees, advice, strict=True)])
    to_cut, felled, path = places(advised, picture.TO_CUT, picture.FELLED, picture.PATH)
    assert len(felled) and to_cut[:, 1].mean() == pytest.approx(path[:, 1].mean(), abs=10)


def test_a_change_shows_each_tree_before_and_after_at_survey_coordinates(change):
    removed, fallen = places(change, picture.FELLED, picture.FALLEN)
    for panel in (np.less, np.greater):
        first, second = (pixels[panel(pixels[:, 1], picture.WIDTH / 2)].mean(axis=0) for pixels in (removed, fallen))
        down, right = first - second
        assert right > 100 and -down / right == pytest.approx(4 / 10, abs=0.01)


def test_a_result_without_trees_or_rasters_is_drawn_empty(drive):
    assert not len(places(Result("survey", []), picture.STANDING)[0])
    assert len(places(replace(drive, grids=None, trajectory=None), picture.STANDING)[0])


def test_the_footer_has_a_legend_and_a_scale_bar_that_is_true(drive):
    footer = np.asarray(picture.draw_picture(drive))[-picture.FOOTER :]
    assert (footer == ImageColor.getrgb(picture.FELLED)).all(axis=2).sum() > 50
    bar_pixels = (footer[:, picture.WIDTH * 3 // 4 :].max(axis=2) < 128).sum(axis=1).max()
    metres = bar_pixels / (np.ptp(places(drive, picture.PATH)[0][:, 1]) / 10)
    assert min(abs(metres / length - 1) for length in (1, 2, 5)) < 0.08
