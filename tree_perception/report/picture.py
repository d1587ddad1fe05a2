"""`picture.png`: the path and the stems from above, with a scale bar and a legend."""

import math
import re
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Result, Tree
from tree_perception.harvest.stand_figures import headline
from tree_perception.io.tables import cell
from tree_perception.report.backdrop import UNKNOWN_COLOUR, Backdrop, Colour, backdrops

WIDTH, HEADER, FOOTER, MARGIN = 1400, 96, 64, 28  # pixels
MAP_HEIGHTS = (520, 900)
BORDER_M = 3.0
OVERSAMPLING = 2  # Pillow does not smooth edges
TITLES = {"drive": "Path and stems", "survey": "Stem map", "change": "Trees gone between two surveys"}
INK, SOFT_INK, PAPER, PATH = (30, 41, 35), (96, 108, 100), (255, 255, 255), (31, 99, 196)
STANDING, FELLED, FALLEN = (30, 110, 68), (205, 62, 42), (226, 142, 20)
CROWN, CROWN_OPACITY = (150, 196, 140), 110
TYPICAL_DBH_M, TYPICAL_STEM_PIXELS, SMALLEST_STEM_PIXELS = 0.25, 14.0, 2.0
UNMEASURED_DBH_M = 0.16  # the size of the ring for a stem without a DBH


@dataclass(frozen=True)
class _View:
    """Which part of the map a panel shows."""

    left_m: float
    top_m: float
    pixels_per_m: float
    size: tuple[int, int]

    def pixels(self, xy: Floats) -> Floats:
        """Oversampled pixel positions of (n, 2) map positions."""
        return (xy - [self.left_m, self.top_m]) * [1, -1] * self.pixels_per_m * OVERSAMPLING


def draw_picture(result: Result) -> Image.Image:
    """One panel, or two for a change: before and after."""
    layers = backdrops(result)
    shown: list[Backdrop | None] = [*layers[: 2 if result.canopies else 1]] or [None]
    view = _fit_view(result, shown[0], (WIDTH - MARGIN * (len(shown) + 1)) // len(shown))
    enlargement = _enlargement(view, len(result.trees))
    picture = Image.new("RGB", (WIDTH, HEADER + view.size[1] + FOOTER), PAPER)
    draw = ImageDraw.Draw(picture)
    draw.text((MARGIN, 20), TITLES[result.kind], INK, ImageFont.load_default(30))
    _draw_headline(draw, headline(result))
    for index, layer in enumerate(shown):
        left = MARGIN + index * (view.size[0] + MARGIN)
        picture.paste(_panel(result, layer, view, enlargement), (left, HEADER))
        if layer and len(shown) > 1:
            draw.text(
                (left + 14, HEADER + 10), layer.name, INK, ImageFont.load_default(24), stroke_width=3, stroke_fill=PAPER
            )
    middle = picture.height - FOOTER // 2
    _draw_legend(draw, middle, result, shown[0], enlargement)
    _draw_scale_bar(draw, middle, view)
    return picture


def _draw_headline(draw: ImageDraw.ImageDraw, line: str) -> None:
    """The built-in font has no superscripts, so a small 2 stands in."""
    x = float(MARGIN)
    for part in re.split("(²)", line):
        text, font = ("2", ImageFont.load_default(12)) if part == "²" else (part, ImageFont.load_default(19))
        draw.text((x, 60), text, SOFT_INK, font)
        x += draw.textlength(text, font)


def _fit_view(result: Result, layer: Backdrop | None, width: int) -> _View:
    places = [np.array([(tree.x, tree.y) for tree in result.trees]).reshape(-1, 2)]
    if result.trajectory is not None:
        places.append(np.reshape(result.trajectory, (-1, 8))[:, 1:3])
    if layer and (result.kind != "drive" or len(result.trees) < 3):
        corner = np.array([layer.left_m, layer.bottom_m])
        places.append(np.stack([corner + BORDER_M, corner + np.multiply(layer.image.size, layer.cell_m) - BORDER_M]))
    xy = np.vstack(places) if any(map(len, places)) else np.zeros((1, 2))
    low, high = xy.min(axis=0) - BORDER_M, xy.max(axis=0) + BORDER_M
    (across_m, up_m), (centre_x, centre_y) = high - low, (low + high) / 2
    height = int(np.clip(width * up_m / across_m, *MAP_HEIGHTS))
    scale = min(width / across_m, height / up_m)
    return _View(centre_x - width / scale / 2, centre_y + height / scale / 2, scale, (width, height))


def _enlargement(view: _View, tree_count: int) -> int:
    """How many times their true size stems are drawn: enough to compare them, but not so that they merge."""
    spacing = math.sqrt(view.size[0] * view.size[1] / max(tree_count, 1))
    return max(1, round(min(TYPICAL_STEM_PIXELS, spacing / 4) / (TYPICAL_DBH_M * view.pixels_per_m)))


def _panel(result: Result, layer: Backdrop | None, view: _View, enlargement: int) -> Image.Image:
    size = (view.size[0] * OVERSAMPLING, view.size[1] * OVERSAMPLING)
    panel = Image.new("RGB", size, UNKNOWN_COLOUR)
    if layer:
        step = 1 / (view.pixels_per_m * OVERSAMPLING * layer.cell_m)
        column = (view.left_m - layer.left_m) / layer.cell_m
        row = layer.image.height - (view.top_m - layer.bottom_m) / layer.cell_m
        placing = (step, 0, column, 0, step, row)
        panel = layer.image.convert("RGB").transform(size, Image.Transform.AFFINE, placing, fillcolor=UNKNOWN_COLOUR)
    draw = ImageDraw.Draw(panel, "RGBA")
    if result.trajectory is not None and len(result.trajectory):
        _draw_path(draw, view.pixels(result.trajectory[:, 1:3]))
    centres = view.pixels(np.array([(tree.x, tree.y) for tree in result.trees]).reshape(-1, 2))
    scale = view.pixels_per_m * OVERSAMPLING
    placed = list(zip(result.trees, centres.tolist(), strict=True))
    for tree, (x, y) in placed:
        if tree.crown_area_m2 and tree.crown_area_m2 > 0:
            fill, edge = (None, _colour(tree)) if result.kind == "change" else ((*CROWN, CROWN_OPACITY), None)
            draw.ellipse(_box(x, y, math.sqrt(tree.crown_area_m2 / math.pi) * scale), fill, edge, 3)
    for tree, (x, y) in placed:
        radius = max((cell(tree.dbh_m) or UNMEASURED_DBH_M) / 2 * enlargement * scale, SMALLEST_STEM_PIXELS)
        draw.ellipse(_box(x, y, radius + min(radius / 4, OVERSAMPLING)), PAPER)
        filled = cell(tree.dbh_m) or result.kind == "change"
        draw.ellipse(_box(x, y, radius), _colour(tree) if filled else PAPER, _colour(tree), 3)
    return panel.reduce(OVERSAMPLING)


def _draw_path(draw: ImageDraw.ImageDraw, pixels: Floats) -> None:
    """A line, from a ring at the start to a disc at the end."""
    coarse = np.floor(pixels / 4)
    points = [tuple(point) for point in pixels[np.r_[True, (np.diff(coarse, axis=0) != 0).any(axis=1)]].tolist()]
    for colour, width in ((PAPER, 14), (PATH, 8)):
        draw.line(points, colour, width, joint="curve")
    (start_x, start_y), (end_x, end_y) = pixels[0], pixels[-1]
    draw.ellipse(_box(end_x, end_y, 16), PATH, PAPER, 3)
    draw.ellipse(_box(start_x, start_y, 14), PAPER, PATH, 6)


def _draw_legend(draw: ImageDraw.ImageDraw, y: int, result: Result, layer: Backdrop | None, enlargement: int) -> None:
    colours = {_colour(tree) for tree in result.trees}
    stems = "stem, true size" if enlargement == 1 else f"stem, {enlargement} times its size"
    names = {STANDING: stems, FELLED: "removed" if result.kind == "change" else "felled", FALLEN: "fallen"}
    entries = [("disc", name, colour) for colour, name in names.items() if colour in colours]
    if result.kind != "change" and not all(tree.dbh_m for tree in result.trees):
        entries.append(("ring", "no DBH", STANDING))
    if result.kind != "change" and any(tree.crown_area_m2 for tree in result.trees):
        entries.append(("disc", "crown area", CROWN))
    if result.trajectory is not None:
        entries.append(("line", "path", PATH))
    entries += [("square", name, colour) for name, colour in (layer.key if layer else [])]
    x, font = float(MARGIN), ImageFont.load_default(17)
    for shape, name, colour in entries:
        if shape == "line":
            draw.line([(x, y), (x + 16, y)], colour, 4)
        elif shape == "square":
            draw.rectangle(_box(x + 8, y, 8), colour, SOFT_INK)
        else:
            draw.ellipse(_box(x + 8, y, 7), colour if shape == "disc" else PAPER, colour, 2)
        draw.text((x + 24, y), name, INK, font, anchor="lm")
        x += 48 + draw.textlength(name, font)


def _draw_scale_bar(draw: ImageDraw.ImageDraw, y: int, view: _View) -> None:
    longest_m = WIDTH / 6 / view.pixels_per_m
    decade = 10.0 ** math.floor(math.log10(longest_m))
    length_m = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= longest_m)
    left, right = WIDTH - MARGIN - length_m * view.pixels_per_m, WIDTH - MARGIN
    draw.line([(left, y - 6), (left, y + 3), (right, y + 3), (right, y - 6)], INK, 2)
    draw.text((left - 10, y), f"{length_m:g} m", INK, ImageFont.load_default(17), anchor="rm")


def _colour(tree: Tree) -> Colour:
    return FALLEN if tree.fate == "fallen" else FELLED if tree.state == "felled" or tree.fate else STANDING


def _box(x: float, y: float, radius: float) -> tuple[float, float, float, float]:
    return x - radius, y - radius, x + radius, y + radius
