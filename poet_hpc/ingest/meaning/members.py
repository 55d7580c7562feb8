"""Which member each field is, and which fields are no members at all, but the ensemble's mean or spread."""

import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.ingest.blocks import ENSEMBLE_MEAN, ENSEMBLE_SPREAD, Block, derived_product, sources_of
from poet_hpc.ingest.formats.arrays import Array
from poet_hpc.ingest.formats.grib_table import FINE_CONTROL, NEGATIVE

log = logging.getLogger(__name__)

_PRODUCTS = {
    ENSEMBLE_MEAN: "mean|avg|average|em|median",
    ENSEMBLE_SPREAD: "spread|sprd?|std(ev|dev)?|es|variance|standard.deviation",
}


def _product_in(text: str, prefix: str = "(ge|ens(emble)?)?") -> str:
    """The product that a word of the text names, such as geavg or ens_spread."""
    named = (what for what, words in _PRODUCTS.items() if re.search(rf"(?<![a-z]){prefix}({words})(?![a-z])", text))
    return next(named, "")


def declared_product(variable: Array) -> str:
    """What the attributes of a variable without members say that it is of an ensemble, if anything."""
    over_members = re.search(r"(?:realization|number|member|ensemble): *(\w+)", variable.text("cell_methods"))
    if over_members and over_members[1] != "point":
        return ENSEMBLE_MEAN if over_members[1] in ("mean", "median") else ENSEMBLE_SPREAD
    in_words = _product_in(variable.text("long_name").lower(), r"ens(emble)?\W*")
    return derived_product(variable.text("GRIB_dataType")) or in_words


def _numbers_in(labels: np.ndarray) -> Iterator[np.ndarray]:
    """The first number in each label, such as r3i1p1, then the second, and so on. A label with none is the control."""
    by_label = [re.findall(r"\d{1,9}", str(label)) for label in labels]
    for place in range(max(1, *map(len, by_label))):
        yield np.array([int(numbers[place]) if place < len(numbers) else 0 for numbers in by_label])


def _numbered(labels: np.ndarray, name: str) -> tuple[np.ndarray, list[str]]:
    for ids in [labels] if labels.dtype.kind in "iuf" else _numbers_in(labels):
        if np.all(ids % 1 == 0) and len(np.unique(ids)) == len(ids):
            return ids.astype(np.int64), []
    guess = f"'{name}' does not hold distinct integers, so members are numbered from 0"
    if len(np.unique(labels)) < len(labels):
        return np.arange(len(labels)), [guess]
    # So that files which list the members in different orders agree.
    return labels.argsort().argsort(), [f"{guess} in sorted order"]


def member_ids(array: Array | None, where: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The id of each label along the members' axis, whether it is a member's, and the guesses made."""
    if array is None:
        return np.zeros(1, np.int64), np.ones(1, bool), []
    require_within_limit("members", math.prod(array.shape), where)
    labels = np.ravel(array.read())
    is_member = np.array([not _product_in(str(label).lower()) for label in labels])
    is_member |= not is_member.any()
    ids = np.full(len(labels), -1)
    ids[is_member], guesses = _numbered(labels[is_member], array.name)
    guesses += [f"'{label}' along '{array.name}' is no member, and is left out" for label in labels[~is_member]]
    return ids, is_member, guesses


def _numbers_of(blocks: list[Block]) -> set[int]:
    return {number for block in blocks for number in block.members.tolist()}


def number_pairs(blocks: list[Block]) -> None:
    """Tell apart GRIB members that differ only in their type: the halves of pair n become 2 n - 1 and 2 n.

    Of two controls, the one of high resolution is another model, and no member.
    """
    numbered = [block for block in blocks if block.is_indexed_by_field and block.has_members and not block.derived]
    negative, fine, others = (
        [block for block in numbered if block.perturbation == kind] for kind in (NEGATIVE, FINE_CONTROL, None)
    )
    if _numbers_of(negative) & _numbers_of(others):
        lowest = min(1, *_numbers_of(negative))  # some count their pairs from 0
        for block in negative + others:
            block.members = 2 * (block.members - lowest + 1) - (block.perturbation == NEGATIVE)
    controls = {(block.name, start) for block in others if 0 in block.members for start in block.start.tolist()}
    for block in fine:
        if block.members.tolist() == [0] and (block.name, block.start[0]) in controls:
            block.derived = "a second control, of higher resolution than the ensemble"


def _product(block: Block, numbered: list[Block]) -> str:
    if block.derived or block.has_members or not numbered:
        return block.derived
    if numbered[0].sources.get("members") == "setting":
        return "no member, as its name does not match data.member_in_name"
    controls = (other for other in numbered if 0 in other.members)
    if block.is_indexed_by_field and any(np.isin(block.start, other.start).all() for other in controls):
        return "a forecast beside the ensemble, which has its own control"
    # A word that the members' files share, as in daily_mean_cf.nc, says nothing of the ensemble.
    words = {word for other in numbered[:20] for word in re.findall("[a-z]+", Path(other.source).stem.lower())}
    return _product_in(" ".join(set(re.findall("[a-z]+", Path(block.source).stem.lower())) - words))


def _shown_by_values(block: Block, numbered: list[Block]) -> str:
    """The product that its last field is equal to, as the result of `cdo ensmean` or `ensstd` would be."""
    row = len(block.end) - 1
    members = [
        other.field_at(other_row, int(column))
        for other in numbered
        if other.grid is block.grid
        for other_row in np.flatnonzero((other.start == block.start[row]) & (other.end == block.end[row]))[:1]
        for column in np.flatnonzero(other.holds(np.array([other_row]), np.arange(len(other.members)))[0])
    ]
    if len(members) < 2:
        return ""
    values = np.array(members, float)
    field = block.field_at(row, 0)
    spread = values.std(axis=0)
    if not (is_spread := (spread > 0) & np.isfinite(field)).sum() > 3 or np.ptp(spread[is_spread]) < 0.1 * np.nanmax(
        spread
    ):
        return ""  # too plain for an equality to mean anything
    products = [(ENSEMBLE_MEAN, values.mean(axis=0)), *((ENSEMBLE_SPREAD, values.std(axis=0, ddof=n)) for n in (0, 1))]
    tolerance = 0.02 * spread[is_spread].mean()
    return next((what for what, product in products if np.abs(field - product)[is_spread].max() < tolerance), "")


def only_members(blocks: list[Block], name: str) -> list[Block]:
    """Leave out the ensemble's mean and spread. Where there is nothing else, the mean will do as one member."""
    numbered = [block for block in blocks if block.has_members and not block.derived]
    products = {block: _product(block, numbered) for block in blocks}
    unnumbered: dict[str, list[Block]] = {}  # by their files' names, without dates
    for block in blocks if numbered else ():
        if not (block.has_members or products[block]):
            unnumbered.setdefault(re.sub(r"\d+", "", block.source), []).append(block)
    for alike in list(unnumbered.values())[:4]:
        products |= dict.fromkeys(alike, _shown_by_values(alike[0], numbered))
    kept = [block for block in blocks if not products[block]] or [b for b in blocks if products[b] == ENSEMBLE_MEAN]
    if not kept:
        raise UserError(
            f"{sources_of(blocks)}: {name} is {products[blocks[0]]}, not the field. Give the members' files."
        )
    if products[kept[0]]:
        log.warning("%s: %s is only the ensemble's mean, which is taken for its one member.", sources_of(kept), name)
    for product in sorted(set(products.values()) - {products[kept[0]]}):
        left_out = [block for block in blocks if products[block] == product]
        log.warning("%s: %s there is %s, and is left out.", sources_of(left_out), name, product)
    return kept


def clash_advice(first: Block, second: Block, observed: bool) -> str:
    """What to do about two sources that give different values for the same field, time and member."""
    if observed:
        return "Give one set of observations for each time, at one level."
    otherwise = "If they are different levels, models or versions of a model, give the files of one."
    names = [Path(block.source).name for block in (first, second)]
    names = [first.source, second.source] if names[0] == names[1] else names
    if first.has_members and second.has_members:
        return f"If they are different members, give them different numbers. {otherwise}"
    # The letters before the number in which the names differ. They may differ too, as in gec00 and gep01.
    words = [re.findall(r"([A-Za-z_.-]{0,8})(\d+)", name) for name in names]
    before = next(((a[0], b[0]) for a, b in zip(*words, strict=False) if a[1] != b[1]), ("member", "member"))
    pattern = re.escape(before[0]) if before[0] == before[1] else f"(?:{'|'.join(map(re.escape, before))})"
    return (
        "Nothing in these files says which member they are. If they are different members, say where each name has "
        f"its number, such as data.member_in_name: '{pattern}(\\d+)'. {otherwise}"
    )
