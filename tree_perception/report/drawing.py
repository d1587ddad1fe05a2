"""Text and smooth shapes on an image. Places are in pixels, from its upper left corner."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from tree_perception.core.arrays import Floats

_FINER = 4  # Pillow's shapes have jagged edges, so they are drawn so many times larger, and then reduced
_RING_PIXELS = 1.5
_SQUARED = "²"  # which Pillow's font lacks


def write(image: Image.Image, left: float, middle: float, text: str, size: int, colour: str) -> None:
    """One line of text."""
    pen = ImageDraw.Draw(image)
    for part, font, rise in _parts(text, size):
        pen.text((left, middle - rise), part, colour, font, anchor="lm")
        left += font.getlength(part)


def text_width(text: str, size: int) -> float:
    """As `write` would draw it."""
    return float(sum(font.getlength(part) for part, font, _ in _parts(text, size)))


def draw_line(image: Image.Image, places: Floats, width: float, colour: str) -> None:
    """Through `places` (n, 2)."""
    moved = np.diff(np.round(places / width), axis=0, prepend=np.nan).any(axis=1)
    places = np.vstack([places[moved], places[-1:]])
    low, high = np.clip([places.min(axis=0) - width, places.max(axis=0) + width], 0, image.size).astype(int)
    stencil = Image.new("L", tuple(((high - low + 1) * _FINER).tolist()))
    ImageDraw.Draw(stencil).line(((places - low) * _FINER).ravel().tolist(), 255, round(width * _FINER), "curve")
    image.paste(colour, tuple(low.tolist()), stencil.reduce(_FINER))


def draw_circles(
    image: Image.Image, middles: Floats, diameters: Floats, colours: str | Sequence[str], filled: bool = True
) -> None:
    """Discs or rings at `middles` (n, 2), in turn. A colour may be translucent."""
    colours = [colours] * len(middles) if isinstance(colours, str) else colours
    radii = np.minimum(diameters + (not filled) * _RING_PIXELS, max(image.size)) * _FINER / 2
    for (x, y), radius, colour in zip(np.floor(middles).tolist(), np.round(radii).tolist(), colours, strict=True):
        red, green, blue, *opacity = ImageColor.getrgb(colour)
        stencil = _circle(int(radius), filled, *opacity)
        image.paste((red, green, blue), (int(x) - stencil.width // 2, int(y) - stencil.height // 2), stencil)


def draw_square(image: Image.Image, middle: Floats, side: int, fill: str, edge: str) -> None:
    """With a thin edge."""
    left, top = np.round(middle - side / 2).tolist()
    ImageDraw.Draw(image).rectangle((left, top, left + side - 1, top + side - 1), fill, edge)


@lru_cache(256)
def _circle(fine_radius: int, filled: bool, opacity: int = 255) -> Image.Image:
    """A stencil, about its middle pixel."""
    side = (2 * (fine_radius // _FINER) + 3) * _FINER
    stencil, low, high = Image.new("L", (side, side)), side // 2 - fine_radius, side // 2 + max(fine_radius - 1, 0)
    ImageDraw.Draw(stencil).ellipse((low, low, high, high), opacity * filled, opacity, round(_RING_PIXELS * _FINER))
    return stencil.reduce(_FINER)


def _parts(text: str, size: int) -> list[tuple[str, Any, float]]:
    """Each with its font, and how far it is raised."""
    parts = re.split(f"({_SQUARED})", text)
    return [("2", _font(2 * size // 3), size / 5) if part == _SQUARED else (part, _font(size), 0) for part in parts]


@cache
def _font(size: int) -> Any:
    """The one that Pillow brings, so that none is searched for."""
    return ImageFont.load_default(size)
