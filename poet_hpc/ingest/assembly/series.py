"""One field across all its sources: a sorted table of where each step lies."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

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

ENTRIES_AT_ONCE = 1 << 16
_EXTREMES = ("maximum", "minimum")
_ENTRY = np.dtype([("start", "i8"), ("end", "i8"), ("begin", "i8"), ("block", "i4"), ("row", "i4")])


@dataclass(frozen=True)
class Steps:
    """The steps of starts that are stored alike: at the same times from their start, and in the same blocks.

    An entry is a row of a block. Several entries are of one step if its members lie in several blocks.
    """

    blocks: Sequence[Block]
    positions: np.ndarray  # of these starts, among those that were asked for
    starts: np.ndarray
    rows: np.ndarray  # (start, entry)
    block_of_entry: np.ndarray
    step_of_entry: np.ndarray
    spans: np.ndarray  # (step, 2), in seconds from the start
    periods: np.ndarray  # (period, 2), the same of what is wanted
    can_subtract: bool  # as means and totals can, and extremes cannot

    def of_starts(self, part: slice) -> "Steps":
        return replace(self, positions=self.positions[part], starts=self.starts[part], rows=self.rows[part])

    def weights(self) -> tuple[StepWeights | None, ...]:
        """The steps and weights that make up each period; None if they leave a hole."""
        spans, periods = (tuple(map(tuple, times.tolist())) for times in (self.spans, self.periods))
        return step_weights(spans, periods, self.can_subtract)

    def covers(self) -> np.ndarray:
        """Whether the steps make up each period."""
        return np.array([weights is not None for weights in self.weights()], bool)

    def pieces(self, steps: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The number of each block that has some of these steps, its rows, and their places in a flat (start, step)."""
        place_of_step = np.full(len(self.spans), -1)
        place_of_step[steps] = np.arange(len(steps))
        places = place_of_step[self.step_of_entry]
        first_places = len(steps) * np.arange(len(self.starts))[:, None]
        for number in np.unique(self.block_of_entry[places >= 0]).tolist():
            in_block = (self.block_of_entry == number) & (places >= 0)
            yield number, self.rows[:, in_block].ravel(), (first_places + places[in_block]).ravel()

    def presence(self, members: np.ndarray) -> np.ndarray:
        """Whether each (start, step, member) exists."""
        present = np.zeros((len(self.starts) * len(self.spans), len(members)), bool)
        for number, rows, places in self.pieces(np.arange(len(self.spans))):
            block = self.blocks[number]
            held = block.holds(rows, block.columns(members))
            if are_distinct(places):
                present[places] |= held
            else:
                np.logical_or.at(present, places, held)
        return present.reshape(len(self.starts), len(self.spans), len(members))

    def completeness(self, members: np.ndarray) -> np.ndarray:
        """Whether each (start, period, member) has all the steps that it is made from."""
        present = self.presence(members)
        is_complete = np.zeros((len(self.starts), len(self.periods), len(members)), bool)
        if present.all():
            return is_complete | self.covers()[:, None]
        for period, weights in enumerate(self.weights()):
            if weights:
                is_complete[:, period] = present[:, [step for step, _ in weights]].all(axis=1)
        return is_complete


def are_distinct(ascending: np.ndarray) -> bool:
    return bool((ascending[1:] != ascending[:-1]).all())


def _equal_rows(table: np.ndarray) -> Iterable[list[int]]:
    """The positions of each set of equal rows, in the order of their first."""
    positions: dict[bytes, list[int]] = {}
    for position, row in enumerate(table):
        positions.setdefault(row.tobytes(), []).append(position)
    return positions.values()


class StepSeries:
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

    def steps(self, starts: np.ndarray, begin: np.ndarray, end: np.ndarray) -> Iterator[Steps]:
        """The steps for periods (start, period), for each group of starts that are stored alike.

        They are all those of a forecast, or the observations that end within the periods.
        """
        if not begin.size:
            return
        first = np.searchsorted(self._keys, begin.min(axis=1) if self.observed else starts)
        counts = np.searchsorted(self._keys, end.max(axis=1) if self.observed else starts, "right") - first
        for count in np.unique(counts).tolist():
            with_count = np.flatnonzero(counts == count)
            at_once = max(1, ENTRIES_AT_ONCE // max(count, begin.shape[1]))
            for some in np.split(with_count, range(at_once, len(with_count), at_once)):
                entries = self.table[first[some, None] + np.arange(count)]
                times = np.hstack([entries["begin"], entries["end"], begin[some], end[some]]) - starts[some, None]
                for alike in _equal_rows(np.hstack([times, entries["block"]])):
                    yield self._alike(some[alike], entries[alike], starts, begin, end)

    def _alike(
        self, positions: np.ndarray, entries: np.ndarray, starts: np.ndarray, begin: np.ndarray, end: np.ndarray
    ) -> Steps:
        first = positions[0]
        spans = np.column_stack([entries["begin"][0], entries["end"][0]]) - starts[first]
        is_new = np.ones(len(spans), bool)
        is_new[1:] = (spans[1:] != spans[:-1]).any(axis=1)
        return Steps(
            blocks=self.blocks,
            positions=positions,
            starts=starts[positions],
            rows=entries["row"],
            block_of_entry=entries["block"][0],
            step_of_entry=np.cumsum(is_new) - 1,
            spans=spans[is_new],
            periods=np.column_stack([begin[first], end[first]]) - starts[first],
            can_subtract=self.statistic not in _EXTREMES,
        )

    def covers(self, starts: np.ndarray, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Whether the steps make up each (start, period)."""
        is_covered = np.zeros(begin.shape, bool)
        for steps in self.steps(starts, begin, end):
            is_covered[steps.positions] = steps.covers()
        return is_covered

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
