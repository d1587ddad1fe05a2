"""`tree-perception tally`: the stems that the harvester recorded, and the lidar's fellings held against them."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tree_perception.cli.options import add_out

if TYPE_CHECKING:
    from tree_perception.settings import Settings

REPORT = "report.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    parser.add_argument("files", metavar="HPR", type=Path, nargs="+", help="StanForD 2010 .hpr files, or their folder")
    parser.add_argument("--drive", metavar="RESULT", type=Path, help="the result folder of the same shift's drive")
    add_out(parser)


def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Write `stems.csv` and `tally.json`, and with a drive `felled.csv` and its report with the species."""
    from tree_perception.harvest.production import tally as production
    from tree_perception.harvest.production.hpr import read_production
    from tree_perception.io.atomic import require_writable
    from tree_perception.io.earlier import earlier_result
    from tree_perception.io.tables import write_rows
    from tree_perception.report.summary import plain

    require_writable(args.out)
    drive = production.read_drive(args.drive) if args.drive else None
    tally = production.tally(read_production(args.files), drive)
    page = _report(args.drive, plain(tally.figures)) if drive else None
    with earlier_result(args.out, "tally.json").replaced(plain(tally.figures), args.files) as staging:
        columns = production.PAIRED_STEM_COLUMNS if drive else production.STEM_COLUMNS
        write_rows(staging / "stems.csv", columns, tally.stems)
        if tally.felled is not None:
            write_rows(staging / "felled.csv", production.FELLED_COLUMNS, tally.felled)
        if page:
            (staging / REPORT).write_bytes(page)
    for warning in tally.figures["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    print(*_sentences(tally.figures), f"Stems: {args.out / 'stems.csv'}", sep="\n")
    if page:
        print(f"The drive's report, with the removal by species: {args.out / REPORT}")
    return 0


def _report(drive: Path, figures: dict[str, Any]) -> bytes | None:
    """None if the drive has no report, or one of a release that could not show them."""
    from tree_perception.report.page import with_tally

    path = drive.expanduser() / REPORT
    return with_tally(path.read_bytes(), figures) if path.is_file() else None


def _sentences(figures: dict[str, Any]) -> list[str]:
    mean_m = figures["mean_dbh_m"]
    lines = [f"{figures['stems']:,} stems" + (f", mean DBH {1000 * mean_m:.1f} mm" if mean_m else "")]
    if pairing := figures.get("pairing"):
        lines.append(
            "{paired} paired by {by} with the {felled_trees} felled trees, {ambiguous_stems} ambiguous, "
            "{stems_not_seen} not seen by the lidar; {trees_not_recorded} trees not in the files".format(**pairing)
        )
    if (dbh := figures.get("dbh")) and dbh["compared"]:
        error = "no RMS error without times" if dbh["rmse_m"] is None else f"RMS error {1000 * dbh['rmse_m']:.1f} mm"
        bias = f"bias {1000 * dbh['bias_m']:+.1f} mm"
        lines.append(f"The lidar's DBH against the head's, over {dbh['compared']} stems: {bias}, {error}")
        if dbh["setting"]:
            lines.append(f"To take that bias off: --set {dbh['setting']}")
    return lines
