import numpy as np
import pytest
from PIL import Image

from tree_perception.report.drawing import draw_circles, draw_line, text_width, write


def inked(draw):
    draw(image := Image.new("RGB", (100, 80), "white"))
    return 1 - np.asarray(image)[..., 0] / 255


@pytest.mark.parametrize(("colour", "cover"), [("#000000", 1), ("#00000080", 0.5)])
def test_a_disc_has_its_area_and_its_place(colour, cover):
    ink = inked(lambda image: draw_circles(image, np.array([[60.5, 30.5]]), np.array([21.0]), colour))
    assert ink.sum() == pytest.approx(cover * np.pi * 10.5**2, rel=0.03)
    assert (np.indices(ink.shape) * ink).sum(axis=(1, 2)) / ink.sum() == pytest.approx((30, 60), abs=0.1)


def test_shapes_may_leave_the_image():
    ink = inked(lambda image: draw_line(image, np.array([[-500.0, 40], [500, 40]]), 4, "black"))
    assert ink.sum(axis=0) == pytest.approx(4, abs=0.3)
    assert not inked(lambda image: draw_circles(image, np.array([[-50.0, 900]]), np.array([9.0]), "black")).any()


def test_a_square_metre_has_a_raised_two_and_no_box():
    plain, squared = (inked(lambda image, text=text: write(image, 5, 40, text, 30, "black")) for text in ("m", "m²"))
    rows, columns = np.nonzero(squared - plain > 0.5)
    assert rows.max() < np.nonzero(plain)[0].max() - 4 and columns.max() < 5 + text_width("m²", 30)
