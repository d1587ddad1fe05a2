"""The vertices of a PLY file, ASCII or binary."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tree_perception.core.errors import InputError
from tree_perception.io.columns import Columns, require_xyz
from tree_perception.io.crs import Reference
from tree_perception.io.formats.point_file import PointFile, ascii_blocks, binary_blocks, read_text_header
from tree_perception.io.headings import unit_in_comments

BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
TYPES |= {"float": "f4", "double": "f8"}
TYPES |= {np.dtype(code).name: code for code in (*TYPES.values(), "i8", "u8")}


@dataclass(frozen=True)
class _Element:
    name: str
    count: int
    properties: list[list[str]] = field(default_factory=list)  # each a type and a name

    def record(self, byte_order: str) -> np.dtype[Any]:
        if any(words[0] == "list" for words in self.properties):
            raise InputError(f"its element {self.name} has a list, which only elements after the vertices may have")
        return np.dtype([(name.lower(), byte_order + TYPES[kind]) for kind, name in self.properties])


def read(path: Path) -> PointFile:
    """Faces and other elements are passed over."""
    header = read_text_header(path, "end_header")
    try:
        encoding = next(words[1] for words in header.lines if words[0] == "format")
        elements = _elements(header.lines)
        index = [element.name for element in elements].index("vertex")
        *earlier, record = (element.record(BYTE_ORDERS[encoding]) for element in elements[: index + 1])
    except (StopIteration, KeyError, IndexError, ValueError) as error:
        raise InputError(f"its PLY header is incomplete or damaged ({error})") from error
    names, count = record.names or (), elements[index].count
    require_xyz(names)
    units = Reference(None, unit_in_comments(map(" ".join, header.lines)))
    if encoding == "ascii":
        skip = min(sum(element.count for element in elements[:index]), path.stat().st_size)
        places = {name: place for place, name in enumerate(names)}
        blocks = ascii_blocks(path, header.size, places, count, skip)
    else:
        skip = sum(element.count * other.itemsize for element, other in zip(elements, earlier, strict=False))
        blocks = binary_blocks(path, header.size + skip, record, count)
    if _is_ray_cloud(names, header.lines):
        blocks = _returns_of_rays(blocks)
    return PointFile(blocks, count, reference=units)


def _is_ray_cloud(names: tuple[str, ...], header: list[list[str]]) -> bool:
    """RayCloudTools keeps each ray's time, and the way back to its start as a normal or as `rayx`."""
    timed_normals = "nx" in names and ("time" in names or "scalar_time" in names)
    return "alpha" in names and (timed_normals or "rayx" in names or any("raycloudtools" in line for line in header))


def _returns_of_rays(blocks: Iterator[Columns]) -> Iterator[Columns]:
    """A ray whose `alpha` is zero met nothing. It ends at the scanner's range, or where the cloud was cropped."""
    returns = 0
    for block in blocks:
        echoed = block["alpha"] > 0
        returns += int(echoed.sum())
        yield {name: column[echoed] for name, column in block.items()}
    if not returns:
        raise InputError("it is a ray cloud in which no ray has a return: alpha is 0 throughout")


def _elements(lines: list[list[str]]) -> list[_Element]:
    elements = []
    for words in lines:
        if words[0] == "element":
            if int(words[2]) < 0:
                raise ValueError(" ".join(words))
            elements.append(_Element(words[1], int(words[2])))
        elif words[0] == "property" and len(words) > 2:
            elements[-1].properties.append(words[1:])
    return elements
