"""`report.html`: one file that works offline. Python packs the data, and the scripts in `assets` draw it."""

import base64
import json
from collections.abc import Iterator
from dataclasses import asdict
from importlib.resources import files
from io import BytesIO
from string import Template
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import Health, Result
from tree_perception.core.sample_plots import TOTAL, plot_names
from tree_perception.harvest.stand_figures import headline
from tree_perception.io.tables import FORMULA_START, TREE_COLUMNS, cell, each_tree_row
from tree_perception.report.backdrop import Backdrop, backdrops
from tree_perception.report.stretches import Stretch, stretches
from tree_perception.report.summary import TITLES, plain
from tree_perception.report.thinning_lines import Lines, target_ids, thinning_lines
from tree_perception.report.tree_warnings import EXPLANATIONS, tree_warnings

SCRIPTS = ("elements.js", "charts.js", "map.js", "list.js", "stand.js", "thinning.js", "report.js")
MAX_PATH_POINTS, MAX_HEALTH_POINTS = 20_000, 1500
MAX_SLICE_POINTS, LEAST_SLICE_POINTS = 1_000_000, 40  # in the whole page, and of one tree
_NO_TALLY = b'<script id="tally" type="application/json">null</script>'
STATES = ("tracking", "degraded", "lost")  # from best to worst


def report_html(result: Result, summary: dict[str, Any]) -> str:
    """The whole page. Names reach it only as JSON, and the scripts show them only as text."""
    whole_stand = result.stand_table[-1].plot if result.stand_table else None
    data = {
        "title": TITLES[result.kind],
        "headline": headline(result),
        "summary": summary,
        "columns": list(TREE_COLUMNS),
        "formula_start": FORMULA_START.pattern,
        "explanations": EXPLANATIONS,
        "plots": [
            {"name": plot.name, "rings": [ring.round(2).tolist() for ring in plot.rings()]} for plot in result.plots
        ],
        "stand_totals": plain([asdict(row) for row in result.stand_table if row.dbh_class == TOTAL]),
        "stand_classes": plain([asdict(row) for row in result.stand_table if row.plot == whole_stand]),
        "metres_per_unit": result.metres_per_unit[0],
        "path": _path(stretches(result)),
        "lines": [_lines(kind) for kind in thinning_lines(result)],
        "targets": target_ids(result),
        "layers": [_layer(backdrop) for backdrop in backdrops(result)],
        "health": _health(result.health) if result.health and len(result.health.states) else None,
    }
    assets = files(__package__) / "assets"
    return Template((assets / "report.html").read_text(encoding="utf-8")).substitute(
        style=(assets / "report.css").read_text(encoding="utf-8"),
        script="\n".join((assets / name).read_text(encoding="utf-8") for name in SCRIPTS),
        data=f'{_json(data)[:-1]},"trees":[{",".join(map(_json, _trees(result)))}]}}',  # never all rows at once
    )


def with_tally(page: bytes, figures: dict[str, Any]) -> bytes | None:
    """A drive's page that also shows the `figures` of `tally`. None if the page has no place for them."""
    if _NO_TALLY not in page:
        return None
    return page.replace(_NO_TALLY, _NO_TALLY.replace(b"null", _json(figures).encode()))


def _json(value: Any) -> str:
    """Fit for a script element, which a "<" could end."""
    return json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")


def _path(path: list[Stretch]) -> list[dict[str, Any]]:
    stride = 1 + sum(len(stretch.xy) for stretch in path) // MAX_PATH_POINTS
    return [{"kind": kind, "places": plain(np.vstack([xy[:-1:stride], xy[-1:]]).round(3))} for kind, xy in path]


def _lines(kind: Lines) -> dict[str, Any]:
    return kind._asdict() | {"lines": [plain(line.round(2)) for line in kind.lines]}


def _trees(result: Result) -> Iterator[dict[str, Any]]:
    """The rows of `trees.csv`, with all else that the page shows of each tree."""
    most = max(MAX_SLICE_POINTS // max(len(result.breast_slices), 1), LEAST_SLICE_POINTS)
    plots = plot_names(result.plots)
    for row, tree in zip(each_tree_row(result), result.trees, strict=True):
        row["curve"] = [[cell(s.height_m), cell(s.diameter_m), cell(s.sigma_m)] for s in tree.curve]
        row["warnings"] = tree_warnings(tree, result)
        row["plots"] = plots.get(tree.id, [])
        if tree.id in result.breast_slices:
            row["slice"] = _slice(result.breast_slices[tree.id], most)
        if tree.id in result.crowns:
            row["crown"] = np.rint(100 * result.crowns[tree.id]).astype(int).tolist()
        yield row


def _slice(xy: Floats, most: int) -> list[int]:
    """At most so many of the returns (n, 2), as x, y, x, y in millimetres."""
    return list(map(round, (1000 * xy[:: 1 + (len(xy) - 1) // most].astype(float)).ravel().tolist()))


def _layer(backdrop: Backdrop) -> dict[str, Any]:
    backdrop.image.save(png := BytesIO(), "PNG", compress_level=3)
    return {
        "name": backdrop.name,
        "url": "data:image/png;base64," + base64.b64encode(png.getvalue()).decode(),
        "left": backdrop.left_m,
        "bottom": backdrop.bottom_m,
        "width": backdrop.image.width * backdrop.cell_m,
        "height": backdrop.image.height * backdrop.cell_m,
        "key": backdrop.key,
    }


def _health(health: Health) -> dict[str, Any]:
    """A long drive is thinned to the worst of each run of scans, so that no fault disappears."""
    stamps_s = np.asarray(health.stamps_s)
    starts = np.arange(0, len(stamps_s), 1 + len(stamps_s) // MAX_HEALTH_POINTS)
    elapsed_s = np.r_[0, np.cumsum(np.maximum(np.diff(stamps_s), 0))]  # a bag that loops goes on in the chart
    worst = np.maximum.reduceat([STATES.index(state) for state in health.states], starts)
    return {
        "seconds": plain(elapsed_s[starts].round(2)),
        "states": [STATES[index] for index in worst],
        "stems": plain(np.minimum.reduceat(health.stems_in_use, starts)),
        "sigma_m": plain(np.fmax.reduceat(health.sigma_m, starts)),
    }
