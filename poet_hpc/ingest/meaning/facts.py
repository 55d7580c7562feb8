"""Settling what a block is: the user's setting, then what its file declares, then training, then the table."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from poet_hpc.fields.description import DAILY_MEAN_OF, Source, StoredStatistic
from poet_hpc.fields.names import SURFACE, UPPER_AIR, without_level
from poet_hpc.fields.quantities import UNKNOWN, Quantity, quantity_of
from poet_hpc.fields.units import conversion, is_total
from poet_hpc.ingest.blocks import Block
from poet_hpc.ingest.hints import Hints, for_field

_WGRIB2_MEANS = r"(PRATE|CPRAT|[DU][SL]WRF|[LS]HTFL|TCDC)_[a-z]+"  # in NCEP's ensembles; wgrib2 drops their spans
_OFTEN_MIXED_UP = (
    {"z", "gh", "orog"},
    {"sst", "skt"},
    {"si10", "fg10", "i10fg"},
)  # in the standard names of sound files


def _quantity(block: Block, hints: Hints) -> Quantity:
    if without_level(block.name) in SURFACE | UPPER_AIR:
        return quantity_of(block.name)
    quantity = quantity_of(block.name, block.standard_name)
    if hints.is_for_version_1:
        return UNKNOWN
    # A short name may mean something else: `sd` in K is no depth of snow.
    fits = not block.units or conversion(block.units, quantity.units, quantity.name) or is_total(quantity, block.units)
    return quantity if fits else replace(UNKNOWN, extreme=quantity.extreme)


def _extreme_in_words(block: Block) -> StoredStatistic | None:
    """As in max_temp, t2max, tasminAdjust or "Daily maximum temperature"; but not in rain_10min."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", block.variable).lower()
    in_name = re.search(r"(?:^|_)(max|min)(?:imum)?(?:_|$)|(?:[a-z]|t2)(max|min)(?:_|$)", words)
    match = in_name or re.match(r"(?:daily )?(max|min)(?:imum)?\b", block.long_name.lower())
    return None if not match else "maximum" if "max" in match.groups() else "minimum"


def _statistic(block: Block, hints: Hints) -> tuple[StoredStatistic | None, Source]:
    """What each step is of the time that it covers."""
    declared = block.statistic
    if hints.is_for_version_1:
        return declared if declared in (None, "instant", "total") else "mean", "file"
    if given := for_field(hints.statistic, block.name, block.variable):
        # The setting may also ask for the extremes of instants, or for a mean of the file's own extremes.
        is_of_instants = declared == "instant" and given not in ("mean", "total")
        return declared if is_of_instants or DAILY_MEAN_OF.get(declared) == given else given, "setting"
    for storage in hints.storage_of(block.name):
        if storage.sources.get("statistic") == "setting" and storage.variable == block.variable:
            return storage.statistic, "training"
    if block.is_own and declared not in (None, "mean"):
        return declared, "file"
    # Files often call a daily maximum a mean or an instant. Its name tells better, unless the user gave it that name.
    is_renamed_mean = declared == "mean" and not quantity_of(block.variable).extreme
    extreme = quantity_of(block.variable).extreme or block.quantity.extreme
    if extreme and declared in (None, "instant", "mean") and not is_renamed_mean:
        return DAILY_MEAN_OF[extreme] if declared == "mean" else extreme, "table"
    # Observations need no guess: where they declare nothing, they get the forecast's statistic.
    is_open = declared is None and not (block.quantity.total_units or block.is_own or hints.observed)
    if is_open and (extreme_in_words := _extreme_in_words(block)):
        return extreme_in_words, "guess"
    return declared, "file"


def _names_other_quantity(block: Block, hints: Hints) -> bool:
    """Whether its standard name is that of another quantity, with which the user has not paired it on purpose."""
    own = block.quantity
    is_paired = block.variable.lower() in map(str.lower, hints.names.values())
    if not own.name or block.is_own or is_paired:
        return False
    if own.name == "tp":
        return bool(re.search("convective|stratiform|large_scale|snowfall", block.standard_name))
    declared = quantity_of("", block.standard_name)
    are_mixed_up = any({own.name, declared.name} <= names for names in _OFTEN_MIXED_UP)
    return bool(declared.name) and declared.standard_name != own.standard_name and not are_mixed_up


def settle(block: Block, hints: Hints) -> Block:
    """Replace what the block's file declares by what is taken to be true, and note the source of each."""
    block.label = block.units
    block.fills = hints.fills
    block.units, block.sources["units"] = hints.units_of(block.label, block.name, block.variable)
    block.quantity = _quantity(block, hints)
    block.statistic, block.sources["statistic"] = _statistic(block, hints)
    if block.quantity.name and not block.quantity.positive:
        block.positive = None
    block.positive = block.positive or quantity_of(block.variable).positive
    if _names_other_quantity(block, hints):
        block.other_quantity = block.standard_name
        doubt = f"its standard_name is {block.standard_name}, but it is taken for {block.quantity.long_name}"
        block.guesses = [*block.guesses, doubt]
    if block.sources["units"] == "training" and block.units != block.label:
        says = f"says '{block.label}'" if block.label else "gives no units"
        taken = f"is read in '{block.units}' as in training ({hints.key('units')})"
        block.guesses = [*block.guesses, f"the file {says}, and {taken}"]
    is_open = block.statistic is None and not (hints.observed or hints.is_for_version_1 or block.holds_totals)
    if is_open and re.fullmatch(_WGRIB2_MEANS, block.variable):
        block.statistic = "mean"
        block.sources["statistic"] = "guess"
        block.centre = "kwbc"
        block.from_grib = True
    if "direction" in block.standard_name.lower() + block.long_name.lower() and block.units.lower().startswith("deg"):
        doubt = "it is an angle, but is averaged and corrected as a plain number (prefer the components)"
        block.guesses = [*block.guesses, doubt]
    if block.sources["statistic"] == "guess":
        block.guesses = [*block.guesses, f"by its name, each value is taken to be a {block.statistic} (data.statistic)"]
    if hints.member_in_name and not block.has_members:
        match = re.search(hints.member_in_name, Path(block.source).name) or re.search(
            hints.member_in_name, block.source
        )
        if match and (match[1] or "").isdecimal():
            block.members = np.array([int(match[1][-9:])])
            block.has_members = True
            block.sources["members"] = "setting"
    return block
