"""Unpacking data whose end is missing."""

import bz2
from collections.abc import Callable
from io import BytesIO
from typing import IO

import lz4.frame
import zstandard

from tree_perception.core.errors import InputError
from tree_perception.io.limits import MAX_RECORD_BYTES

INFLATE_STEP = 2**22


def inflate(data: bytes, compression: str) -> bytes:
    """As much of compressed `data` as can be recovered."""
    if compression in ("", "none"):
        return data
    openers: dict[str, Callable[[IO[bytes]], IO[bytes]]] = {
        "zstd": zstandard.ZstdDecompressor().stream_reader,
        "lz4": lz4.frame.open,
        "bz2": bz2.open,  # type: ignore[dict-item]
    }
    if compression not in openers:
        return b""
    parts, size = [], 0
    try:
        with openers[compression](BytesIO(data)) as stream:
            while size <= MAX_RECORD_BYTES and (part := stream.read1(INFLATE_STEP)):  # type: ignore[attr-defined]
                parts.append(part)
                size += len(part)
    except (zstandard.ZstdError, RuntimeError, OSError, EOFError):
        pass  # the caller finds the last record incomplete
    if size > MAX_RECORD_BYTES:
        raise InputError(f"a compressed record unpacks to over {MAX_RECORD_BYTES // 2**20} MB, which is the limit")
    return b"".join(parts)
