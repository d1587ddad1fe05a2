"""Text files as people save them: in any encoding, with any line ends and any style of numbers."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import TextIO

from tree_perception.io.paths import leading_bytes

MARKS = {  # longest first: UTF-32's mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
ENCODING_SAMPLE_BYTES = 2**16
# A typeset minus, and what may group or pad the digits of a number.
NUMBER_CLEANING = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys(" \t'\u2019\"\ufeff\x1a\0"))
SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A\b|##+\s*[,;\t]\s*-?\d)")  # starts as a comment does, but is a cell
NUMBER_STYLES = {  # by decimal mark; the other mark may group thousands
    mark: re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{other}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?", re.ASCII)
    for mark, other in (".,", ",.")
}


def open_text(path: Path) -> TextIO:
    """Open a text file in the encoding that its first bytes show: UTF-8, 16 or 32, or else that of Western Windows."""
    start = leading_bytes(path, ENCODING_SAMPLE_BYTES)
    encoding = next((encoding for mark, encoding in MARKS.items() if start.startswith(mark)), None)
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    if encoding is None and abs(even - odd) > len(start[:200]) / 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding is None:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(start)
        except UnicodeDecodeError:
            encoding = "cp1252"
    return path.open(encoding=encoding or "utf-8", errors="replace")


def readings(cell: str) -> dict[str, float]:
    """A cell's value by each decimal mark that it may have. `1,234` has two values, `12` one twice, and text none."""
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip().translate(NUMBER_CLEANING)
    if text[-1:] in ("-", ")"):  # a negative number, as a spreadsheet's accounting formats write it
        text = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", text)
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, style in NUMBER_STYLES.items()
        if style.fullmatch(text)
    }
