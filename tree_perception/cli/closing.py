"""What a command says when its result has been written."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tree_perception.core.records import Result


def print_closing(result: "Result", folder: Path, lead: str = "") -> None:
    """The warnings, `lead`, the result in one line, and where to look."""
    from tree_perception.harvest.stand_figures import headline

    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    lines = [lead, headline(result), f"Report:  {folder / 'report.html'}", f"Picture: {folder / 'picture.png'}"]
    print("\n".join(filter(None, lines)))
