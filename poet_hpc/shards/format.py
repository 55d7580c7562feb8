"""The manifest, and how values are stored."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from pydantic import BaseModel

from poet_hpc.errors import UserError, require_known_version
from poet_hpc.fields.contract import Schema

FORMAT_VERSION = 3  # version 1 has no descriptions of its fields, and 2 no places apart from the forecast's grid
MANIFEST = "manifest.json"
STATIC = "static.h5"
TABLES = ("packing", "field_checksums", "observation_checksums")

MISSING = -32768
_LARGEST_CODE = 32767


class Shard(BaseModel, frozen=True):
    """What is known of a shard without opening it. Times are seconds since 1970."""

    file: str
    split: str
    checksum: str  # of its TABLES, which hold the checksums of its images
    init_times: list[int]
    periods: list[list[tuple[int, int]]]
    observed_weight: list[list[float]]  # by start and lead: the area weights of the points that can be scored
    has_missing: bool
    sums: list[list[list[float]]] = []  # by start and field: the count, sum and sum of squares of its values


class Manifest(BaseModel, frozen=True):
    format_version: int = FORMAT_VERSION
    recipe: dict[str, Any]  # the data config's packed settings, under their name in released files
    data: Schema
    members: list[int]
    starts: dict[str, int]  # counts by split, and of those dropped
    static_checksum: str
    shards: list[Shard]

    @property
    def has_all_years(self) -> bool:
        """Such shards serve any splits. All their starts count as `train` until a config divides them."""
        return "splits" not in self.recipe

    @property
    def fingerprint(self) -> str:
        """Equal for shard sets with the same content."""
        content = [self.static_checksum, self.members, [(s.split, s.checksum, s.init_times) for s in self.shards]]
        return xxhash.xxh3_128_hexdigest(json.dumps(content).encode())


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise UserError(f"{folder} holds no finished shards ({MANIFEST} is missing). Run `poet-hpc pack` first.")
    try:
        content = json.loads(path.read_bytes())
        require_known_version(str(path), content["format_version"], FORMAT_VERSION)
        return Manifest.model_validate(content)
    except UserError:
        raise
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{path} is damaged. Delete it and run `poet-hpc pack` again.") from None


def with_statistics(schema: Schema, sums: np.ndarray) -> Schema:
    """The schema with each field's mean and deviation, from its count, sum and sum of squares (field, 3)."""
    count, total, squares = sums.T
    means = total / count
    stds = np.sqrt(np.maximum(squares / count - means**2, 0))
    fields = [
        field.model_copy(update={"mean": float(mean), "std": float(std) or 1.0})
        for field, mean, std in zip(schema.fields, means, stds, strict=True)
    ]
    return schema.model_copy(update={"fields": fields})


def checksum(*arrays: np.ndarray) -> str:
    digest = xxhash.xxh3_128()
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def image_checksums(images: np.ndarray, leading_axes: int) -> np.ndarray:
    """One checksum for each index of the leading axes of a contiguous array."""
    shape = images.shape[:leading_axes]
    rows: Any = images.reshape(int(np.prod(shape)), -1)
    return np.fromiter(map(xxhash.xxh3_64_intdigest, rows), "<u8", len(rows)).reshape(shape)


def encode(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """16-bit codes, and a (scale, offset) for each map: 0.002 K steps over the globe, where float16 gives 0.03 K.

    `values` is (..., latitude, longitude), and value = code x scale + offset. NaN becomes MISSING.
    """
    axes = (-2, -1)
    low, high = (np.nan_to_num(end.reduce(values, axis=axes, keepdims=True)) for end in (np.fmin, np.fmax))
    scale, offset = (high - low) / (2 * _LARGEST_CODE), (high + low) / 2
    codes = values - offset
    codes /= np.where(scale > 0, scale, 1)
    np.rint(codes, out=codes).clip(-_LARGEST_CODE, _LARGEST_CODE, out=codes)
    codes[np.isnan(codes)] = MISSING
    return codes.astype("<i2"), np.concatenate([scale, offset], axis=-1)[..., 0, :].astype("<f4")
