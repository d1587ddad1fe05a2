"""`picture.png`: the path and the stems from above, with a scale bar and a legend.

Matplotlib is slow to import, so import this module only when a picture is due. It uses neither pyplot nor a display.
"""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Result, Tree, tree_values
from tree_perception.harvest.stand_figures import headline
from tree_perception.report.backdrop import UNKNOWN_COLOUR, Backdrop, backdrops
from tree_perception.report.summary import TITLES

DPI = 72  # so that a point is a pixel
WIDTH, HEADER, FOOTER, MARGIN = 1400, 96, 64, 28  # pixels
MAP_HEIGHTS = (520, 900)
BORDER_M = 3.0
INK, SOFT_INK, PAPER, PATH = "#1e2923", "#606c64", "#ffffff", "#1f63c4"
STANDING, FELLED, FALLEN, CROWN = "#1e6e44", "#cd3e2a", "#e28e14", "#96c48c6e"
TO_CUT, TO_LEAVE = "#c02bb0", "#46b85a"
TYPICAL_DBH_M, TYPICAL_STEM_PIXELS, SMALLEST_STEM_PIXELS = 0.25, 14.0, 2.0
UNMEASURED_DBH_M = 0.16  # the size of the ring for a stem without a DBH
_TEXT = {"family": "DejaVu Sans", "size": 15}  # the font that matplotlib brings, so that none is searched for


@dataclass(frozen=True)
class _View:
    """Which part of the map a panel shows, and at what scale."""

    low: Floats  # (2,) m
    high: Floats
    pixels_per_m: float
    size: tuple[int, int]  # pixels
    enlargement: int  # how many times their true size stems are drawn


def draw_picture(result: Result, corners: Floats | None = None) -> Image.Image:
    """One panel, or two for a change: before and after. It shows all, or else what lies between `corners` (2, 2)."""
    layers: list[Backdrop | None] = [*backdrops(result)[: 2 if result.canopies else 1]] or [None]
    corners = _corners(result, layers[0]) if corners is None else corners
    view = _fit_view(corners, len(result.trees), (WIDTH - MARGIN * (len(layers) + 1)) // len(layers))
    height = HEADER + view.size[1] + FOOTER
    figure = Figure((WIDTH / DPI, height / DPI), DPI, facecolor="none")
    figure.set_layout_engine("none")
    canvas, picture = FigureCanvasAgg(figure), Image.new("RGB", (WIDTH, height), PAPER)
    _write(figure, MARGIN, height - 38, TITLES[result.kind], size=28)
    _write(figure, MARGIN, height - 72, headline(result), size=17, color=SOFT_INK)
    for index, layer in enumerate(layers):
        left = MARGIN + index * (view.size[0] + MARGIN)
        picture.paste(_backdrop(layer, view), (left, HEADER))
        panel = _add_panel(figure, left, view)
        if result.trajectory is not None and len(result.trajectory):
            _draw_path(panel, result.trajectory[:, 1:3])
        _draw_trees(panel, result, view)
        if layer and len(layers) > 1:
            _write(figure, left + 14, height - HEADER - 24, layer.name, size=22, backgroundcolor=PAPER)
    _draw_legend(figure, _legend_entries(result, layers[0], view))
    _draw_scale_bar(figure, view)
    canvas.draw()
    drawing = Image.fromarray(np.asarray(canvas.buffer_rgba()))
    picture.paste(drawing, mask=drawing)
    return picture


def _corners(result: Result, layer: Backdrop | None) -> Floats:
    places = [tree_values(result.trees, "x", "y")]
    if result.trajectory is not None:
        places.append(np.reshape(result.trajectory, (-1, 8))[:, 1:3])
    if layer and (result.kind != "drive" or len(result.trees) < 3):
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
    """The part of `layer` that a panel shows. Passing it through matplotlib would double the time of drawing."""
    if layer is None:
        return Image.new("RGB", view.size, UNKNOWN_COLOUR)
    step = 1 / (view.pixels_per_m * layer.cell_m)
    column = (view.low[0] - layer.left_m) / layer.cell_m
    row = layer.image.height - (view.high[1] - layer.bottom_m) / layer.cell_m
    placing = (step, 0, column, 0, step, row)
    return layer.image.convert("RGB").transform(view.size, Image.Transform.AFFINE, placing, fillcolor=UNKNOWN_COLOUR)


def _add_panel(figure: Figure, left: int, view: _View) -> Axes:
    """Bare axes in the map's metres."""
    (west, south), (east, north) = view.low, view.high
    width, height = figure.bbox.size
    panel = figure.add_axes((left / width, FOOTER / height, view.size[0] / width, view.size[1] / height))
    panel.set(xlim=(west, east), ylim=(south, north))
    panel.set_axis_off()
    return panel


def _draw_path(panel: Axes, xy: Floats) -> None:
    """A line, from a ring at the start to a disc at the end."""
    for colour, width in ((PAPER, 7), (PATH, 4)):
        panel.plot(*xy.T, color=colour, linewidth=width, zorder=1)
    panel.plot(*xy[-1], "o", markersize=15, color=PATH, markeredgecolor=PAPER, zorder=1)
    panel.plot(*xy[0], "o", markersize=12, color=PAPER, markeredgecolor=PATH, markeredgewidth=3, zorder=1)


def _draw_trees(panel: Axes, result: Result, view: _View) -> None:
    """A disc for each stem, a ring where its DBH is unknown, and its crown under it."""
    xy, (dbh_m, crown_m2) = tree_values(result.trees, "x", "y"), tree_values(result.trees, "dbh_m", "crown_area_m2").T
    colours = np.array([_colour(tree) for tree in result.trees], str)
    crowned = crown_m2 > 0
    fill, edge = ("none", colours[crowned]) if result.kind == "change" else (CROWN, "none")
    _draw_circles(panel, xy[crowned], 2 * np.sqrt(crown_m2[crowned] / np.pi) * view.pixels_per_m, fill, edge)
    sizes = np.where(dbh_m > 0, dbh_m, UNMEASURED_DBH_M) * view.enlargement * view.pixels_per_m
    sizes = np.maximum(sizes, SMALLEST_STEM_PIXELS)
    filled = (dbh_m > 0) | (result.kind == "change")
    _draw_circles(panel, xy, sizes + np.minimum(sizes / 4, 2), PAPER, "none")
    _draw_circles(panel, xy[filled], sizes[filled], colours[filled], "none")
    _draw_circles(panel, xy[~filled], sizes[~filled], PAPER, colours[~filled])


def _draw_circles(panel: Axes, xy: Floats, pixels: Floats, fill: str | np.ndarray, edge: str | np.ndarray) -> None:
    style = {"facecolors": fill, "edgecolors": edge, "linewidths": 1.5, "zorder": 2}
    circles = EllipseCollection(pixels, pixels, 0, units="dots", offsets=xy, offset_transform=panel.transData, **style)
    panel.add_collection(circles, autolim=False)


def _legend_entries(result: Result, layer: Backdrop | None, view: _View) -> list[Artist]:
    stems = "stem, true size" if view.enlargement == 1 else f"stem, {view.enlargement} times its size"
    names = {STANDING: stems, TO_CUT: "advice: cut", TO_LEAVE: "advice: leave"}
    names |= {FELLED: "removed" if result.kind == "change" else "felled", FALLEN: "fallen"}
    colours = {_colour(tree) for tree in result.trees}
    entries = [_symbol(name, "o", colour, colour) for colour, name in names.items() if colour in colours]
    if result.kind != "change" and not all(tree.dbh_m for tree in result.trees):
        entries.append(_symbol("no DBH", "o", PAPER, STANDING))
    if result.kind != "change" and any(tree.crown_area_m2 for tree in result.trees):
        entries.append(_symbol("crown area", "o", CROWN, CROWN))
    if result.trajectory is not None:
        entries.append(Line2D([], [], label="path", color=PATH, linewidth=4))
    key = layer.key if layer else []
    return entries + [_symbol(name, "s", f"#{bytes(colour).hex()}", SOFT_INK) for name, colour in key]


def _symbol(name: str, marker: str, fill: str, edge: str) -> Artist:
    return Line2D([], [], label=name, linestyle="none", marker=marker, markersize=14, color=fill, markeredgecolor=edge)


def _draw_legend(figure: Figure, entries: list[Artist]) -> None:
    """In one row left of the scale bar, or in two if that would be too long."""
    if entries:
        figure.legend(
            handles=entries,
            loc="center left",
            bbox_to_anchor=(MARGIN / WIDTH, FOOTER / 2 / figure.bbox.height),
            ncols=len(entries) if len(entries) <= 7 else math.ceil(len(entries) / 2),
            prop=_TEXT,
            labelcolor=INK,
            frameon=False,
            borderaxespad=0,
            borderpad=0,
            handlelength=1,
            handletextpad=0.6,
            columnspacing=1.5,
        )


def _draw_scale_bar(figure: Figure, view: _View) -> None:
    longest_m = WIDTH / 6 / view.pixels_per_m
    decade = 10.0 ** math.floor(math.log10(longest_m))
    length_m = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= longest_m)
    left, right, y = WIDTH - MARGIN - length_m * view.pixels_per_m, WIDTH - MARGIN, FOOTER / 2
    corners = np.array([(left, y + 6), (left, y - 3), (right, y - 3), (right, y + 6)]) / figure.bbox.size
    figure.add_artist(Line2D(*corners.T, color=INK, linewidth=2))
    _write(figure, left - 10, y, f"{length_m:g} m", horizontalalignment="right")


def _write(figure: Figure, x: float, y: float, text: str, **style: object) -> None:
    """At so many pixels from the lower left corner."""
    style = _TEXT | {"color": INK, "verticalalignment": "center"} | style
    figure.text(x / WIDTH, y / figure.bbox.height, text, style)


def _colour(tree: Tree) -> str:
    standing = {None: STANDING, "cut": TO_CUT, "leave": TO_LEAVE}[tree.advice]
    return FALLEN if tree.fate == "fallen" else FELLED if tree.state == "felled" or tree.fate else standing
