"""Text files as people save them: in any encoding, with any line ends and any style of numbers."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import TextIO

from tree_perception.core.errors import InputError
from tree_perception.io.paths import leading_bytes

# Among all code pages, a table's few letters are too little to go by, and `Höjd` comes out as Chinese. Every heading
# that is known here is Western. Latin-1 takes any bytes, so that names in another script do not cost the numbers.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
HEAD_START = {"utf_8": 0.9}  # other text is hardly ever valid UTF-8, however tidy a few names look in a code page
ENCODING_SAMPLE_BYTES = 2**16
SPACES = " "  # as a separator: any run of white space
SEPARATORS = (";", "\t", "|", ",", SPACES)  # of those that fit equally, the first wins
# A typeset minus, and what may group or pad the digits of a number.
NUMBER_CLEANING = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys(" \t'\u2019\"\ufeff\x1a\0"))
SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A\b|##+\s*[,;\t]\s*-?\d)")  # starts as a comment does, but is a cell
# Between spaces: a text in quotes, or a word with the unit in brackets that may follow it, as in `x [US ft]`.
WORD = re.compile(r'"[^"]*"|[^\s\[(]+\s*[\[(][^\W\d][^\])]{0,100}[\])]|\S+')
PLAIN_DECIMAL = re.compile(r"-?(0\.\d+|\d+\.(\d{1,2}|\d{4,}))", re.ASCII)  # whose point cannot group thousands
NUMBER_STYLES = {  # by decimal mark; the other mark may group thousands
    mark: re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{other}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?", re.ASCII)
    for mark, other in (".,", ",.")
}


def open_text(path: Path) -> TextIO:
    """Open a text file in the encoding that charset-normalizer finds in its start. A cloud may take gigabytes."""
    from charset_normalizer import from_bytes

    start = leading_bytes(path, ENCODING_SAMPLE_BYTES)
    while len(start) > ENCODING_SAMPLE_BYTES // 2 and start[-1] > 127:  # the sample must not end within a character
        start = start[:-4]
    fitting = from_bytes(start, cp_isolation=ENCODINGS, threshold=math.inf)
    found = min(fitting, key=lambda match: match.chaos - HEAD_START.get(match.encoding, 0), default=None)
    if found is None:
        raise InputError("it is not text: save it as UTF-8")
    return path.open(encoding="utf_8_sig" if found.encoding == "utf_8" else found.encoding, errors="replace")


def split_row(lines: Iterable[str], separator: str) -> tuple[list[str], int]:
    """The cells of the row that the first of `lines` begins, and how many it takes: quotes may hold line ends."""
    following = iter(lines)
    line = next(following)
    if separator == SPACES:
        return WORD.findall(line), 1
    if '"' in line:
        reader = csv.reader(chain([line], following), delimiter=separator, skipinitialspace=True, strict=True)
        # A stray quote, such as the mark for inches, must not swallow the rows after it.
        with suppress(csv.Error):
            return next(reader), reader.line_num
    return line.split(separator), 1


def readings(cell: str) -> dict[str, float]:
    """A cell's value by each decimal mark that it may have. `1,234` has two values, `12` one twice, and text none."""
    if PLAIN_DECIMAL.fullmatch(cell):  # nearly every cell of a long table
        return {".": float(cell)}
    if not cell:
        return {}
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip().translate(NUMBER_CLEANING)
    if text.endswith(("-", ")")):  # a negative number, as a spreadsheet's accounting formats write it
        text = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", text)
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, style in NUMBER_STYLES.items()
        if style.fullmatch(text)
    }
