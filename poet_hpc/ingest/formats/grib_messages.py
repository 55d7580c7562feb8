"""The messages of a GRIB file, and the fields in each. A GRIB 2 message may hold several."""

import os
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from poet_hpc.ingest.formats.sources import FILE_LOCK, damaged

_HEADER = 16
_END = b"7777"
_BITMAP, _DATA = 6, 7
_HAS_BITMAP, _SAME_BITMAP = 0, 254
_SEARCH = 1 << 16


def single_fields(content: bytes) -> list[bytes]:
    """ecCodes can do this too, but only by a switch for the whole process, and not from an offset."""
    if content[7] != 2:
        return [content]
    latest: dict[int, memoryview] = {}
    fields = []
    bitmap = None
    at = _HEADER
    while at < len(content) - len(_END):
        section = memoryview(content)[at : at + int.from_bytes(content[at : at + 4])]
        if len(section) < 5 or (section[4] == _BITMAP and len(section) < 6):
            raise ValueError("a section is too short")
        at += len(section)
        if section[4] == _BITMAP and section[5] == _HAS_BITMAP:
            bitmap = section
        elif section[4] == _BITMAP and section[5] == _SAME_BITMAP and bitmap is not None:
            section = bitmap
        # A field repeats only the sections that differ from those of the one before.
        latest[section[4]] = section
        if section[4] == _DATA:
            fields.append([latest[number] for number in sorted(latest)])
    if len(fields) < 2:
        return [content]
    bodies = [b"".join([*sections, _END]) for sections in fields]
    return [content[:8] + (_HEADER + len(body)).to_bytes(8) + body for body in bodies]


@contextmanager
def opened(content: bytes) -> Iterator[Any]:
    import eccodes  # not needed while an index that was kept will do

    with FILE_LOCK:
        message = eccodes.codes_new_from_message(content)
        try:
            yield message
        finally:
            eccodes.codes_release(message)


def _grib1_length(descriptor: int, offset: int, head: bytes) -> int:
    """ECMWF gives a length of over 8 MB in units of 120 bytes, and the excess in place of the data's length."""
    length = int.from_bytes(head[4:7])
    if length < 1 << 23:
        return length
    at = offset + 8
    for is_there in (True, head[15] & 0x80, head[15] & 0x40):  # the product, the grid, the bitmap
        at += int.from_bytes(os.pread(descriptor, 3, at)) if is_there else 0
    excess = int.from_bytes(os.pread(descriptor, 3, at))
    return (length - (1 << 23)) * 120 - excess + len(_END) if excess < 120 else length


def list_messages(path: Path) -> np.ndarray:
    """The offset, length and month (since 1970, of the reference time) of each message, from its first bytes alone."""
    messages = array("q")
    offset = 0
    with path.open("rb") as stream:
        descriptor = stream.fileno()
        size = os.fstat(stream.fileno()).st_size
        while offset < size:
            head = os.pread(descriptor, 40, offset)
            if head.rstrip(b"\0") in (b"G", b"GR", b"GRI") or (head.startswith(b"GRIB") and len(head) < 40):
                raise damaged(path, "it ends inside a message")
            if not (head.startswith(b"GRIB") and head[7] in (1, 2)):  # padding, or a bulletin's heading
                at = os.pread(descriptor, _SEARCH, offset + 1).find(b"GRIB")
                offset += 1 + at if at >= 0 else _SEARCH - len(b"GRIB")
                continue
            if head[7] == 2:
                length = int.from_bytes(head[8:16])
                year = int.from_bytes(head[28:30])
                month = head[30]
            else:
                length = _grib1_length(descriptor, offset, head)
                year = head[32] * 100 - 100 + head[20]
                month = head[21]
            if not 40 <= length <= size - offset or os.pread(descriptor, 4, offset + length - 4) != _END:
                raise damaged(path, "it ends inside a message" if length > size - offset else "a message has no end")
            messages.extend((offset, length, (year - 1970) * 12 + month - 1))
            offset += length
    if not messages:
        raise damaged(path, "it holds no whole message")
    return np.array(messages).reshape(-1, 3)
