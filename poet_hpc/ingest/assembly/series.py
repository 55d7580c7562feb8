"""One field across all its sources: a sorted table of where each step lies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from poet_hpc.fields.periods import Period, Recipe, recipes
from poet_hpc.ingest.blocks import Block, Hints
from poet_hpc.ingest.meaning.stamps import forecast_spans, observed_spans
from poet_hpc.ingest.meaning.totals import holds_totals

_ENTRY = np.dtype([("start", "i8"), ("end", "i8"), ("begin", "i8"), ("block", "i4"), ("row", "i4")])


@dataclass(frozen=True)
class Steps:
    """The steps that could serve one start."""

    blocks: Sequence[Block]
    entries: np.ndarray
    step_of_entry: np.ndarray
    spans: np.ndarray  # (step, 2), in seconds from `origin`
    origin: int

    def recipes(self, begin: np.ndarray, end: np.ndarray) -> tuple[Recipe | None, ...]:
        periods = zip((begin - self.origin).tolist(), (end - self.origin).tolist(), strict=True)
        return recipes(tuple(map(tuple, self.spans.tolist())), tuple(periods))

    def pieces(self, steps: np.ndarray) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
        """Each block that has some of these ascending steps, with its rows and their places among the steps."""
        place = np.full(len(self.spans), -1)
        place[steps] = np.arange(len(steps))
        places = place[self.step_of_entry]
        entries, places = self.entries[places >= 0], places[places >= 0]
        for index in np.unique(entries["block"]):
            is_its = entries["block"] == index
            yield self.blocks[index], entries["row"][is_its], places[is_its]

    def presence(self, members: np.ndarray) -> np.ndarray:
        """Whether each (step, member) exists."""
        present = np.zeros((len(self.spans), len(members)), bool)
        for block, rows, places in self.pieces(np.arange(len(self.spans))):
            np.logical_or.at(present, places, block.holds(rows, block.columns(members)))
        return present


class Series:
    def __init__(self, blocks: Sequence[Block], period: Period | None, hints: Hints) -> None:
        """`period` is the one wanted, which decides whether instantaneous values stand for the time between them."""
        self.blocks, self.name, self.observed = list(blocks), blocks[0].name, hints.observed
        self.guesses = [guess for block in blocks for guess in block.guesses]
        groups: dict[object, list[int]] = {}
        for index, block in enumerate(blocks):
            groups.setdefault(None if block.begin is not None else holds_totals(block), []).append(index)
        table = np.concatenate([self._entries(indices, period, hints) for indices in groups.values()])
        self.table = table[np.lexsort((table["begin"], table["end"], table["start"]))]
        self._keys = self.table["end" if self.observed else "start"].copy()

    def _entries(self, indices: list[int], period: Period | None, hints: Hints) -> np.ndarray:
        blocks = [self.blocks[index] for index in indices]
        entries = np.zeros(sum(len(block.end) for block in blocks), _ENTRY)
        entries["block"] = np.repeat(indices, [len(block.end) for block in blocks])
        entries["row"] = np.concatenate([np.arange(len(block.end)) for block in blocks])
        for key in ("start", "end") if blocks[0].begin is None else ("start", "begin", "end"):
            entries[key] = np.concatenate([getattr(block, key) for block in blocks])
        is_real = [np.ones(len(b.end), bool) if b.present is None else b.present.any(axis=1) for b in blocks]
        entries = entries[np.concatenate(is_real)]
        if self.observed:
            entries["start"] = 0
        start, stamps = entries["start"], entries["end"].copy()
        if blocks[0].begin is None and len(entries):
            entries["begin"], entries["end"] = (
                observed_spans(blocks, stamps, period, hints, self.guesses)
                if self.observed
                else forecast_spans(blocks, start, stamps, period, hints, self.guesses)
            )
        is_span = entries["begin"] < entries["end"]
        if blocks[0].begin is None and holds_totals(blocks[0]) and not is_span.all():
            return entries[is_span]  # a total at step 0 covers no time
        return entries if self.observed else entries[~is_span | (entries["end"] > start)]

    def steps(self, start: int, begin: np.ndarray | None = None, end: np.ndarray | None = None) -> Steps:
        """The steps of a forecast, or the observations that end within the given periods."""
        low, high = (
            (begin.min(), end.max()) if self.observed and begin is not None and end is not None else (start,) * 2
        )
        entries = self.table[np.searchsorted(self._keys, low) : np.searchsorted(self._keys, high, "right")]
        spans = np.column_stack([entries["begin"], entries["end"]]) - start
        is_new = np.ones(len(spans), bool)
        is_new[1:] = (spans[1:] != spans[:-1]).any(axis=1)
        return Steps(self.blocks, entries, np.cumsum(is_new) - 1, spans[is_new], start)

    def own_spans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(start, begin, end) of the steps, with running totals cut into their increments."""
        start, begin, end = (self.table[key] for key in ("start", "begin", "end"))
        is_new = np.ones(len(start), bool)
        is_new[1:] = (start[1:] != start[:-1]) | (begin[1:] != begin[:-1]) | (end[1:] != end[:-1])
        start, begin, end = start[is_new], begin[is_new], end[is_new]
        continues = np.flatnonzero((start[1:] == start[:-1]) & (begin[1:] == begin[:-1])) + 1
        begin[continues] = end[continues - 1]
        return start, begin, end

    def own_period(self) -> Period | None:
        """The period that the files have, if it is the same for all steps."""
        _, begin, end = self.own_spans()
        return Period.spanned(begin, end) if len(end) else None
