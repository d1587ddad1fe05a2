import numpy as np

from tree_perception.core.geometry.window import Window

BLANK = np.array([np.nan, -1.0])


def places_of(window):
    return window.corner + window.cell_m * np.moveaxis(np.indices(window.cells.shape[:2]), 0, 2)


def test_cells_keep_their_place_until_they_scroll_out_and_new_ones_are_blank():
    window, random = Window(20, 0.5, BLANK), np.random.default_rng(0)
    for step in [(5, 0), (0, -5), (-20, 0), (45, 4), *random.normal(0, 8, (60, 2))]:
        window.cells[:], corner = places_of(window), window.corner
        window.follow(corner + 10 + step)
        places = places_of(window)
        was_inside = ((places >= corner) & (places < corner + 20)).all(axis=2, keepdims=True)
        np.testing.assert_array_equal(window.cells, np.where(was_inside, places, BLANK))


def test_the_cells_around_a_place_begin_at_their_corner():
    window = Window(20, 0.5, BLANK)
    window.cells[:] = places_of(window)
    cells, corner = window.around(np.array([2.2, -1.3]), 1.0)
    assert cells.shape[:2] == (4, 4) and cells[0, 0].tolist() == corner.tolist() == [1.0, -2.5]
