"""`picture.png`: the path and the stems from above, with a scale bar and a legend."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from PIL import Image

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Result, Tree, tree_values
from tree_perception.harvest.stand_figures import headline
from tree_perception.report.backdrop import UNKNOWN_COLOUR, Backdrop, backdrops
from tree_perception.report.drawing import draw_circles, draw_line, draw_square, text_width, write
from tree_perception.report.stretches import Stretch, stretches
from tree_perception.report.summary import TITLES
from tree_perception.report.thinning_lines import target_ids, thinning_lines

WIDTH, HEADER, FOOTER, MARGIN = 1400, 96, 64, 28  # pixels
MAP_HEIGHTS = (520, 900)
BORDER_M = 3.0
INK, SOFT_INK, PAPER, PATH = "#1e2923", "#606c64", "#ffffff", "#1f63c4"
STANDING, FELLED, FALLEN, CROWN = "#1e6e44", "#cd3e2a", "#e28e14", "#96c48c6e"
TO_CUT, TO_LEAVE = "#c02bb0", "#46b85a"
TYPICAL_DBH_M, TYPICAL_STEM_PIXELS, SMALLEST_STEM_PIXELS = 0.25, 14.0, 2.0
ROAD_OPACITY, TARGET_RING_PIXELS = 0.55, 12
UNMEASURED_DBH_M = 0.16  # the size of the ring for a stem without a DBH
TEXT_PIXELS, SYMBOL_PIXELS, MOST_IN_A_ROW = 16, 15, 7


@dataclass(frozen=True)
class _View:
    """Which part of the map a panel shows, and at what scale."""

    low: Floats  # (2,) m
    high: Floats
    pixels_per_m: float
    size: tuple[int, int]  # pixels
    enlargement: int  # how many times their true size stems are drawn

    def pixels(self, xy: Floats) -> Floats:
        """Places in the map (n, 2) as columns and rows of the panel."""
        return (xy - [self.low[0], self.high[1]]) * [self.pixels_per_m, -self.pixels_per_m]


class _Entry(NamedTuple):
    """Of the legend."""

    name: str
    symbol: Literal["circle", "square", "line", "dots"]
    fill: str
    edge: str


_STRETCHES = {
    "path": _Entry("path", "line", PATH, PATH),
    "degraded": _Entry("degraded", "line", FALLEN, FALLEN),
    "gap": _Entry("no pose", "dots", FELLED, FELLED),
}


def draw_picture(result: Result, corners: Floats | None = None) -> Image.Image:
    """One panel, or two for a change: before and after. It shows all, or else what lies between `corners` (2, 2)."""
    layers: list[Backdrop | None] = [*backdrops(result)[: 2 if result.canopies else 1]] or [None]
    corners = _corners(result, layers[0]) if corners is None else corners
    view = _fit_view(corners, len(result.trees), (WIDTH - MARGIN * (len(layers) + 1)) // len(layers))
    picture = Image.new("RGB", (WIDTH, HEADER + view.size[1] + FOOTER), PAPER)
    write(picture, MARGIN, 36, TITLES[result.kind], 30, INK)
    write(picture, MARGIN, 71, headline(result), 18, SOFT_INK)
    path = stretches(result)
    for index, layer in enumerate(layers):
        panel = _backdrop(layer, view)
        _draw_thinning(panel, result, view)
        if path:
            _draw_path(panel, path, view)
        _draw_trees(panel, result, view)
        for ring in (ring for plot in result.plots for ring in plot.rings()):
            draw_line(panel, view.pixels(ring), 2, PATH)
        if layer and len(layers) > 1:
            panel.paste(PAPER, (8, 8, 22 + round(text_width(layer.name, 22)), 40))
            write(panel, 15, 24, layer.name, 22, INK)
        picture.paste(panel, (MARGIN + index * (view.size[0] + MARGIN), HEADER))
    _draw_legend(picture, _legend_entries(result, path, layers[0], view))
    _draw_scale_bar(picture, view)
    return picture


def _corners(result: Result, layer: Backdrop | None) -> Floats:
    places = [tree_values(result.trees, "x", "y"), *(ring for plot in result.plots for ring in plot.rings())]
    if result.trajectory is not None:
        places.append(np.reshape(result.trajectory, (-1, 8))[:, 1:3])
    if layer and (result.kind == "change" or len(result.trees) < 3):
        corner = np.array([layer.left_m, layer.bottom_m])
        places.append(np.stack([corner + BORDER_M, corner + np.multiply(layer.image.size, layer.cell_m) - BORDER_M]))
    xy = np.vstack(places) if any(map(len, places)) else np.zeros((1, 2))
    return np.array([xy.min(axis=0) - BORDER_M, xy.max(axis=0) + BORDER_M])


def _fit_view(corners: Floats, trees: int, width: int) -> _View:
    low, high = corners
    (across_m, up_m), centre = high - low, (low + high) / 2
    size = width, int(np.clip(width * up_m / across_m, *MAP_HEIGHTS))
    scale = min(size[0] / across_m, size[1] / up_m)
    # Stems are enlarged enough to compare them, but not so that they merge.
    spacing = math.sqrt(size[0] * size[1] / max(trees, 1))
    enlargement = max(1, round(min(TYPICAL_STEM_PIXELS, spacing / 4) / (TYPICAL_DBH_M * scale)))
    half_m = np.divide(size, 2 * scale)
    return _View(centre - half_m, centre + half_m, scale, size, enlargement)


def _backdrop(layer: Backdrop | None, view: _View) -> Image.Image:
    """The part of `layer` that a panel shows."""
    if layer is None:
        return Image.new("RGB", view.size, UNKNOWN_COLOUR)
    step = 1 / (view.pixels_per_m * layer.cell_m)
    column = (view.low[0] - layer.left_m) / layer.cell_m
    row = layer.image.height - (view.high[1] - layer.bottom_m) / layer.cell_m
    placing = (step, 0, column, 0, step, row)
    return layer.image.convert("RGB").transform(view.size, Image.Transform.AFFINE, placing, fillcolor=UNKNOWN_COLOUR)


def _draw_thinning(panel: Image.Image, result: Result, view: _View) -> None:
    """The ground shows through a road."""
    for kind in thinning_lines(result):
        painted = panel.copy() if kind.width_m else panel
        for line in kind.lines:
            draw_line(painted, view.pixels(line), max(kind.width_m * view.pixels_per_m, 3), kind.colour)
        if kind.width_m:
            panel.paste(Image.blend(panel, painted, ROAD_OPACITY))


def _draw_path(panel: Image.Image, path: list[Stretch], view: _View) -> None:
    """A line, from a ring at the start to a disc at the end."""
    for stretch in path:
        if stretch.kind != "gap":
            draw_line(panel, view.pixels(stretch.xy), 7, PAPER)
    for stretch in sorted(path, key=lambda stretch: stretch.kind != "path"):
        if stretch.kind == "gap":
            _draw_dots(panel, view.pixels(stretch.xy[[0, -1]]), FELLED)
        else:
            draw_line(panel, view.pixels(stretch.xy), 4, _STRETCHES[stretch.kind].fill)
    start, end = view.pixels(np.array([path[0].xy[0], path[-1].xy[-1]]))
    draw_circles(panel, np.array([end, end, start, start]), np.array([17, 14, 15, 9]), [PAPER, PATH, PATH, PAPER])


def _draw_dots(image: Image.Image, ends: Floats, colour: str) -> None:
    count = 2 + int(math.dist(*ends) / 9)
    draw_circles(image, np.linspace(ends[0], ends[1], count), np.full(count, 5.0), colour)


def _draw_trees(panel: Image.Image, result: Result, view: _View) -> None:
    """A disc for each stem, a ring where its DBH is unknown, and its crown under it."""
    places = view.pixels(tree_values(result.trees, "x", "y"))
    dbh_m, crown_m2 = tree_values(result.trees, "dbh_m", "crown_area_m2").T
    colours, crowned = np.array([_colour(tree) for tree in result.trees], str), crown_m2 > 0
    crowns = 2 * np.sqrt(crown_m2[crowned] / np.pi) * view.pixels_per_m
    if result.kind == "change":
        draw_circles(panel, places[crowned], crowns, colours[crowned].tolist(), filled=False)
    else:
        draw_circles(panel, places[crowned], crowns, CROWN)
    sizes = np.where(dbh_m > 0, dbh_m, UNMEASURED_DBH_M) * view.enlargement * view.pixels_per_m
    sizes = np.maximum(sizes, SMALLEST_STEM_PIXELS)
    filled = (dbh_m > 0) | (result.kind == "change")
    draw_circles(panel, places, sizes + np.minimum(sizes / 4, 2), PAPER)
    draw_circles(panel, places[filled], sizes[filled], colours[filled].tolist())
    draw_circles(panel, places[~filled], sizes[~filled], colours[~filled].tolist(), filled=False)
    targets = np.isin([tree.id for tree in result.trees], target_ids(result))
    draw_circles(panel, places[targets], sizes[targets] + TARGET_RING_PIXELS, TO_CUT, filled=False)


def _legend_entries(result: Result, path: list[Stretch], layer: Backdrop | None, view: _View) -> list[_Entry]:
    stems = "stem, true size" if view.enlargement == 1 else f"stem, {view.enlargement} times its size"
    names = {STANDING: stems, TO_CUT: "advice: cut", TO_LEAVE: "advice: leave"}
    names |= {FELLED: "removed" if result.kind == "change" else "felled", FALLEN: "fallen"}
    colours = {_colour(tree) for tree in result.trees}
    entries = [_Entry(name, "circle", colour, colour) for colour, name in names.items() if colour in colours]
    if result.kind != "change" and not all(tree.dbh_m for tree in result.trees):
        entries.append(_Entry("no DBH", "circle", PAPER, STANDING))
    if result.kind != "change" and any(tree.crown_area_m2 for tree in result.trees):
        entries.append(_Entry("crown area", "circle", CROWN, CROWN))
    kinds = {stretch.kind for stretch in path}
    entries += [entry for kind, entry in _STRETCHES.items() if kind in kinds]
    if target_ids(result):
        entries.append(_Entry("target", "circle", PAPER, TO_CUT))
    for kind in thinning_lines(result):
        entries.append(_Entry(kind.name, "square" if kind.width_m else "line", kind.colour, kind.colour))
    if result.plots:
        entries.append(_Entry("sample plot", "line", PATH, PATH))
    key = layer.key if layer else []
    return entries + [_Entry(name, "square", f"#{bytes(colour).hex()}", SOFT_INK) for name, colour in key]


def _draw_legend(picture: Image.Image, entries: list[_Entry]) -> None:
    """In one row left of the scale bar, or in two if that would be too long."""
    rises, left, size = [0] if len(entries) <= MOST_IN_A_ROW else [-11, 11], float(MARGIN), np.array([SYMBOL_PIXELS])
    for first in range(0, len(entries), len(rises)):
        column = entries[first : first + len(rises)]
        for entry, rise in zip(column, rises, strict=False):
            middle = np.array([[left + SYMBOL_PIXELS / 2, picture.height - FOOTER / 2 + rise]])
            if entry.symbol == "circle":
                draw_circles(picture, middle, size, entry.fill)
                draw_circles(picture, middle, size - 1, entry.edge, filled=False)
            elif entry.symbol == "dots":
                _draw_dots(picture, middle + np.outer([-0.4, 0.4], [SYMBOL_PIXELS, 0]), entry.fill)
            elif entry.symbol == "square":
                draw_square(picture, middle[0], SYMBOL_PIXELS, entry.fill, entry.edge)
            else:
                draw_line(picture, middle + np.outer([-0.5, 0.5], [SYMBOL_PIXELS, 0]), 4, entry.fill)
            write(picture, left + SYMBOL_PIXELS + 9, middle[0, 1], entry.name, TEXT_PIXELS, INK)
        left += SYMBOL_PIXELS + 32 + max(text_width(entry.name, TEXT_PIXELS) for entry in column)


def _draw_scale_bar(picture: Image.Image, view: _View) -> None:
    longest_m = WIDTH / 6 / view.pixels_per_m
    decade = 10.0 ** math.floor(math.log10(longest_m))
    length_m = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= longest_m)
    left, right, y = WIDTH - MARGIN - length_m * view.pixels_per_m, WIDTH - MARGIN, picture.height - FOOTER / 2
    draw_line(picture, np.array([(left, y - 6), (left, y + 3), (right, y + 3), (right, y - 6)]), 2, INK)
    label = f"{length_m:g} m"
    write(picture, left - 10 - text_width(label, TEXT_PIXELS), y, label, TEXT_PIXELS, INK)


def _colour(tree: Tree) -> str:
    standing = {None: STANDING, "cut": TO_CUT, "leave": TO_LEAVE}[tree.advice]
    return FALLEN if tree.fate == "fallen" else FELLED if tree.state == "felled" or tree.fate else standing
