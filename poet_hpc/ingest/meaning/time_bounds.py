"""Time bounds that give the first and the last sample of a mean, where CF wants the span that they stand for.

cdo writes them so if its input has no bounds: a day of hourly values runs from 00 to 23 UTC, and a month of daily
values from the 1st to the 31st. Each is then short of its span by the spacing of the samples.
"""

import numpy as np

from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.periods import month_of, month_start

SPARSEST_IN_A_DAY = 6 * HOUR  # a longer hole in a day is meant, as in a mean of the daytime


def _same(holes: np.ndarray, longest: int) -> int:
    return int(holes[0]) if np.all(holes == holes[0]) and 0 < holes[0] <= longest else 0


def sample_spacing(begin: np.ndarray, end: np.ndarray, stamps: np.ndarray, has_leads: bool) -> int:
    """The seconds between the samples, if the bounds are the first and the last of them; and otherwise 0."""
    lengths = end - begin
    whole_months = month_start(month_of(end) + 1) - month_start(month_of(begin))
    if spacing := _same(whole_months - lengths, DAY):
        return spacing
    if has_leads:  # the spans of a forecast need not meet, and cdo does not keep leads
        return 0
    spans = np.unique(np.column_stack([begin, end]), axis=0)
    holes = spans[1:, 0] - spans[:-1, 1]
    if len(holes) and holes.min() <= 0:
        return 0
    if len(holes) and holes.min() <= min(DAY, lengths.max() // 3):
        return int(holes.min())
    # Without neighbours, only a stamp between the bounds tells 00 to 18 UTC from a forecast's first 18 hours.
    is_centred = bool(np.all((begin < stamps) & (stamps < end)))
    return _same(DAY - lengths, SPARSEST_IN_A_DAY if is_centred else HOUR)


def whole_spans(begin: np.ndarray, end: np.ndarray, spacing: int) -> tuple[np.ndarray, np.ndarray]:
    """What samples so far apart stand for. They may be dated at the start, the middle or the end of their own steps.

    So a span begins up to one spacing before its first sample: at midnight if it can, or else at a synoptic hour.
    """
    leads = [begin % cycle for cycle in (DAY, 3 * HOUR, spacing)]
    lead = np.select([one <= spacing for one in leads], leads)
    return begin - lead, end - lead + spacing
