"""One field across all its sources: a sorted table of where each step lies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import DAILY_MEAN_OF, Description, StoredStatistic
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.periods import Period, StepWeights, step_weights
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.wording import hours_in_words
from poet_hpc.ingest.assembly.repairs import Repairs
from poet_hpc.ingest.blocks import Block, sources_of
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.observed_stamps import observed_spans
from poet_hpc.ingest.meaning.stamps import Reading, forecast_spans, total_begins

_EXTREMES = ("maximum", "minimum")
_ENTRY = np.dtype([("start", "i8"), ("end", "i8"), ("begin", "i8"), ("block", "i4"), ("row", "i4")])


@dataclass(frozen=True)
class Steps:
    """The steps that could serve one start."""

    blocks: Sequence[Block]
    entries: np.ndarray
    step_of_entry: np.ndarray
    spans: np.ndarray  # (step, 2), in seconds from `origin`
    origin: int
    can_subtract: bool  # as means and totals can, and extremes cannot

    def weights(self, begin: np.ndarray, end: np.ndarray) -> tuple[StepWeights | None, ...]:
        periods = zip((begin - self.origin).tolist(), (end - self.origin).tolist(), strict=True)
        return step_weights(tuple(map(tuple, self.spans.tolist())), tuple(periods), self.can_subtract)

    def pieces(self, steps: np.ndarray) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
        """Each block that has some of these ascending steps, with its rows and their places among the steps."""
        place = np.full(len(self.spans), -1)
        place[steps] = np.arange(len(steps))
        places = place[self.step_of_entry]
        entries = self.entries[places >= 0]
        places = places[places >= 0]
        for index in np.unique(entries["block"]):
            in_block = entries["block"] == index
            yield self.blocks[index], entries["row"][in_block], places[in_block]

    def presence(self, members: np.ndarray) -> np.ndarray:
        """Whether each (step, member) exists."""
        present = np.zeros((len(self.spans), len(members)), bool)
        for block, rows, places in self.pieces(np.arange(len(self.spans))):
            np.logical_or.at(present, places, block.holds(rows, block.columns(members)))
        return present


class Series:
    def __init__(self, blocks: Sequence[Block], period: Period | None, hints: Hints) -> None:
        """`period` is the one wanted, which decides whether instantaneous values stand for the time between them."""
        self.blocks = list(blocks)
        self.name = blocks[0].name
        self.quantity = blocks[0].quantity
        self.observed = hints.observed
        self.guesses = [guess for block in blocks for guess in block.guesses]
        self.readings: dict[Block, Reading] = {}
        self.sample_hours: tuple[float, ...] = ()  # the steps of the values that stand for the time around them
        self.is_start_guessed = any(
            block.timing == "valid times" and hints.first_step_of(block.name, block.variable) is None
            for block in blocks
        )
        groups: dict[object, list[int]] = {}
        for index, block in enumerate(blocks):
            groups.setdefault((block.begin is None, block.holds_totals), []).append(index)
        table = np.concatenate([self._entries(indices, period, hints) for indices in groups.values()])
        self.table = table[np.lexsort((table["begin"], table["end"], table["start"]))]
        self._keys = self.table["end" if self.observed else "start"].copy()
        self.statistic = self._statistic()
        self.accumulation = next(filter(None, (reading.accumulation for reading in self.readings.values())), None)

    def _entries(self, indices: list[int], period: Period | None, hints: Hints) -> np.ndarray:
        """The rows of blocks whose times are understood in the same way."""
        blocks = [self.blocks[index] for index in indices]
        reading = Reading(self.guesses)
        self.readings |= dict.fromkeys(blocks, reading)
        entries = np.zeros(sum(len(block.end) for block in blocks), _ENTRY)
        entries["block"] = np.repeat(indices, [len(block.end) for block in blocks])
        entries["row"] = np.concatenate([np.arange(len(block.end)) for block in blocks])
        for key in ("start", "end") if blocks[0].begin is None else ("start", "begin", "end"):
            entries[key] = np.concatenate([getattr(block, key) for block in blocks])
        is_real = [np.ones(len(b.end), bool) if b.present is None else b.present.any(axis=1) for b in blocks]
        if not len(entries := entries[np.concatenate(is_real)]):
            return entries
        if self.observed:
            entries["start"] = 0
        start = entries["start"]
        stamps = entries["end"].copy()
        if blocks[0].begin is None:
            entries["begin"], entries["end"] = (
                observed_spans(blocks, stamps, period, hints, self.guesses)
                if self.observed
                else forecast_spans(blocks, start, stamps, period, hints, reading)
            )
        elif blocks[0].holds_totals and not self.observed:
            entries["begin"] = total_begins(blocks[0], start, entries["begin"], stamps, hints, reading)
        is_span = entries["begin"] < entries["end"]
        is_used = is_span | (not blocks[0].holds_totals)  # a total at step 0 covers no time
        if not self.observed:
            is_used &= ~is_span | (entries["end"] > start)
        if reading.is_sampled:
            self.sample_hours = tuple(np.unique((stamps - start)[is_used]) / HOUR)
        return entries[is_used]

    def _statistic(self) -> StoredStatistic | None:
        """Of the steps. A day has one maximum; a month of maxima is, by custom, the mean of the daily ones."""
        declared = [block for block in self.blocks if block.statistic]
        block = next((block for block in declared if block.statistic not in ("instant", "mean")), None)
        statistic = (block or (declared or self.blocks)[0]).statistic
        lengths = self.table["end"] - self.table["begin"]
        for extreme, mean_of_days in DAILY_MEAN_OF.items() if block and len(lengths) else ():
            if statistic == mean_of_days and lengths.max() <= DAY:
                return extreme
            is_by_name = block and block.sources["statistic"] in ("table", "guess")
            if statistic == extreme and lengths.min() >= 28 * DAY and is_by_name:
                self.guesses.append(f"each value is taken to be the month's mean daily {extreme} (data.statistic)")
                return mean_of_days
        return statistic

    def require_quantity(self, wanted: Description, hints: Hints, repairs: Repairs) -> None:
        """Refuse what only bears the wanted field's name, as its anomalies do."""
        trained = {storage.other_quantity for storage in hints.storage_of(self.name)}
        for block in self.blocks:
            if block.variant != (wanted.variant or "values"):
                held = str(block.variant)
                needed = str(wanted.variant)
                attributes = block.variant_source
            elif block.other_quantity and (hints.observed or trained) and block.other_quantity not in trained:
                held = block.other_quantity
                needed = wanted.long_name
                attributes = "standard_name"
            else:
                continue
            says = f" (by its {attributes})" if attributes else ", as far as its file says"
            finding = f"{block.source}: '{block.variable}' holds {held}{says}"
            if wanted.variant is None:
                repairs.warn_once("variant", f"{finding}. That is right only if the model was trained on the same.")
                return
            raise UserError(
                f"{finding}, and {wanted.name} is needed as {needed}. Give files that hold that. If an attribute is "
                f"out of date, name it in data.ignore_attributes: [{attributes or 'long_name, standard_name'}]."
            )

    def require_statistic(self, wanted: Description) -> None:
        """Refuse steps from which the wanted statistic cannot be made, such as maxima from means."""
        allowed = {None, "instant", wanted.statistic, wanted.statistic.removeprefix("mean_daily_")}
        if wanted.statistic == "mean":
            allowed |= {"total", quantity_of(wanted.name).extreme}  # as version 1 averaged maxima
        if wanted.statistic == "instant" or self.statistic in allowed:
            return
        held, needed = (str(statistic).replace("_", " ") for statistic in (self.statistic, wanted.statistic))
        remedy = f"Give files that hold the {needed}, or frequent instantaneous values."
        is_from_instants = wanted.statistic == "mean" and wanted.sources.get("statistic") != "setting"
        if self.observed and (self.statistic == f"mean_daily_{wanted.statistic}" or is_from_instants):
            remedy += f" If the forecasts should be that too, set data.statistic: {{{wanted.name}: {self.statistic}}}."
        raise UserError(
            f"{sources_of(self.blocks)}: each value of '{self.blocks[0].variable}' is the {held} of its step, and "
            f"{wanted.name} is needed as the {needed} of each period. {remedy}"
        )

    def move_days_to_midnight(self) -> None:
        """Count daily observations that end at another hour for the calendar day that holds most of each."""
        begin, end = self.table["begin"], self.table["end"]
        hours = np.unique(end % DAY) / HOUR
        if not (np.all(end - begin == DAY) and len(hours) == 1 and hours[0]):
            return
        self.guesses.append(
            f"its days end at {hours_in_words(tuple(hours))}, and each is counted for the calendar day that holds most "
            "of it, so a period's ends are a few hours out"
        )
        shift = int(end[0] % DAY) - DAY * bool(hours[0] > 12)
        for times in (begin, end, self._keys):
            times -= shift

    @property
    def repeats_steps(self) -> bool:
        """Whether several entries are of the same start and span, as those of members in files of their own are."""
        return len(self.own_spans()[0]) < len(self.table)

    def seconds_of(self, block: Block, row: int) -> np.ndarray:
        """The length of one step, as an array of one; a day for a row that is not used."""
        entries = self.table[(self.table["block"] == self.blocks.index(block)) & (self.table["row"] == row)]
        return entries["end"] - entries["begin"] if len(entries) else np.array([DAY])

    def steps(self, start: int, begin: np.ndarray | None = None, end: np.ndarray | None = None) -> Steps:
        """The steps of a forecast, or the observations that end within the given periods."""
        low, high = (
            (begin.min(), end.max()) if self.observed and begin is not None and end is not None else (start,) * 2
        )
        entries = self.table[np.searchsorted(self._keys, low) : np.searchsorted(self._keys, high, "right")]
        spans = np.column_stack([entries["begin"], entries["end"]]) - start
        is_new = np.ones(len(spans), bool)
        is_new[1:] = (spans[1:] != spans[:-1]).any(axis=1)
        return Steps(self.blocks, entries, np.cumsum(is_new) - 1, spans[is_new], start, self.statistic not in _EXTREMES)

    def own_spans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(start, begin, end) of the steps, with running totals cut into their increments."""
        start, begin, end = (self.table[key] for key in ("start", "begin", "end"))
        is_new = np.ones(len(start), bool)
        is_new[1:] = (start[1:] != start[:-1]) | (begin[1:] != begin[:-1]) | (end[1:] != end[:-1])
        start = start[is_new]
        begin = begin[is_new]
        end = end[is_new]
        continues = np.flatnonzero((start[1:] == start[:-1]) & (begin[1:] == begin[:-1])) + 1
        begin[continues] = end[continues - 1]
        return start, begin, end

    def own_period(self) -> Period | None:
        """The period that the files have, if it is the same for all steps."""
        _, begin, end = self.own_spans()
        return Period.spanned(begin, end) if len(end) else None
