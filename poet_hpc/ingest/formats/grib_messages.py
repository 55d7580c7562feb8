"""The fields of a GRIB file, each as a message of its own. A GRIB 2 message may hold several."""

import os
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import eccodes

from poet_hpc.ingest.formats.arrays import FILE_LOCK, damaged

_HEADER, _END = 16, b"7777"
_BITMAP, _DATA = 6, 7
_HAS_BITMAP, _SAME_BITMAP = 0, 254


def single_fields(content: bytes) -> list[bytes]:
    """ecCodes can do this too, but only by a switch for the whole process, and not from an offset."""
    if content[7] != 2:
        return [content]
    latest: dict[int, memoryview] = {}
    fields, bitmap, at = [], None, _HEADER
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
    with FILE_LOCK:
        message = eccodes.codes_new_from_message(content)
        try:
            yield message
        finally:
            eccodes.codes_release(message)


def _whole_length(descriptor: int, offset: int, size: int) -> int:
    """ecCodes may report the size of the first field alone."""
    header = os.pread(descriptor, _HEADER, offset)
    return int.from_bytes(header[8:]) if header[7] == 2 else size


def _has_one_field(message: Any, length: int) -> bool:
    if eccodes.codes_get_long(message, "edition") != 2:
        return True
    data_end = sum(eccodes.codes_get_long(message, key) for key in ("offsetSection7", "section7Length"))
    return bool(data_end + len(_END) >= length)


def fields_in(path: Path) -> Generator[tuple[Any, int, int, int], None, None]:
    """Each field, its message's offset and length, and its place there. The lock is held while the caller has it."""
    reached = 0
    with path.open("rb") as stream:
        while True:
            with FILE_LOCK:
                if (message := eccodes.codes_grib_new_from_file(stream)) is None:
                    break
                try:
                    offset = eccodes.codes_get_message_offset(message)
                    length = _whole_length(stream.fileno(), offset, eccodes.codes_get_message_size(message))
                    reached = offset + length
                    if _has_one_field(message, length):
                        yield message, offset, length, 0
                        continue
                    for place, content in enumerate(single_fields(os.pread(stream.fileno(), length, offset))):
                        with opened(content) as field:
                            yield field, offset, length, place
                finally:
                    eccodes.codes_release(message)
        if not reached or os.pread(stream.fileno(), 4096, reached).strip(b"\0") in (b"G", b"GR", b"GRI", b"GRIB"):
            raise damaged(path, "it ends inside a message")
