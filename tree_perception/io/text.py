"""Text files as people save them: with a byte-order mark, in UTF-16, with any line ends and number style."""

import codecs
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
# A typeset minus, and what may group or pad the digits of a number.
NUMBER_CLEANING = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys(" \t\u00a0\u202f'\u2019\"\ufeff\x1a"))


def open_text(path: Path, errors: str = "replace") -> TextIO:
    """Open a text file in the encoding that its first bytes show, or else as UTF-8."""
    start = leading_bytes(path)
    encoding = next((encoding for mark, encoding in MARKS.items() if start.startswith(mark)), None)
    if encoding is None and start[::2].count(0) != start[1::2].count(0):
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return path.open(encoding=encoding or "utf-8", errors=errors)


def plain_number(text: str, decimal_mark: str) -> str:
    """`text` without grouping and with a decimal point, ready for `float`."""
    text = text.strip().translate(NUMBER_CLEANING)
    return text.replace(".", "").replace(",", ".") if decimal_mark == "," else text.replace(",", "")
