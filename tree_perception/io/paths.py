"""Finding input files, and naming them in errors."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tree_perception.core.errors import InputError


def existing(path: str | Path) -> Path:
    """`path`, or an InputError if nothing is there."""
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    return path


def files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """The visible files with one of `suffixes`, in either case, ordered so that 2 comes before 10."""
    files = [file for file in folder.iterdir() if file.name.lower().endswith(suffixes) and file.is_file()]
    return sorted((file for file in files if not file.name.startswith(".")), key=_natural_order)


def leading_bytes(file: Path, count: int = 16) -> bytes:
    """The start of a file, by which its format is told."""
    with file.open("rb") as stream:
        return stream.read(count)


@contextmanager
def utf8_path(path: Path) -> Iterator[Path]:
    """`path`, or a link to it if its name is not UTF-8, which libraries in C++ insist on."""
    if printable(str(path.absolute())) == str(path.absolute()):
        yield path
        return
    with TemporaryDirectory() as folder:
        (link := Path(folder, "link" + printable(path.suffix))).symlink_to(path.absolute())
        yield link


def printable(text: str) -> str:
    """`text` with the bytes of a file name that are not UTF-8 spelled out, as in `h\\xe4ll.laz`."""
    return re.sub("[\ud800-\udfff]", lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)


def without_home(value: Any) -> Any:
    """Text, or JSON's lists and objects of it, with `~` for the user's home folder, whose name is often their own."""
    home = os.path.expanduser("~")  # noqa: PTH111 - it never raises
    spellings = {folder.rstrip("/") for folder in (home, os.path.realpath(home)) if home != "~"} - {""}
    if not spellings:
        return value
    in_path = re.compile(rf"(?<![\w.~-])({'|'.join(map(re.escape, sorted(spellings)))})(?![\w-]|\.\w)")

    def hidden(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: hidden(inner) for key, inner in item.items()}
        if isinstance(item, list):
            return [hidden(inner) for inner in item]
        return in_path.sub("~", item) if isinstance(item, str) else item

    return hidden(value)


@contextmanager
def named(source: object) -> Iterator[None]:
    """Put `source` before the text of any InputError."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(source)):
            raise
        raise type(error)(f"{source}: {error}") from error


def _natural_order(file: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", file.name))]
