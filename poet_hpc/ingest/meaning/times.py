"""The start and the covered span of each step of a variable, from whichever time coordinates it has."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Literal

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.forecast_arrays import PERIOD_START
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.periods import Period, is_month_start, month_of, month_start
from poet_hpc.ingest.formats.arrays import Array
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.axes import (
    dates_after,
    epoch_of,
    is_dated,
    model_calendar,
    moment_in,
    read_dates,
    read_leads,
)
from poet_hpc.ingest.meaning.stamps import are_placed_alike_in_months
from poet_hpc.ingest.meaning.time_bounds import sample_spacing, whole_spans

_START_ATTRIBUTES = ("reference_time", "forecast_reference_time", "initial_time", "init_time", "reference_date")


def is_own_form(arrays: Mapping[str, Array]) -> bool:
    """Whether these come from open_forecasts or from a prediction."""
    is_marked = "valid_time" in arrays and arrays["valid_time"].text("long_name") == PERIOD_START
    return is_marked or {"period_start", "period_end", "init_time", "lead"} <= set(arrays)


@dataclass
class Times:
    """Flat arrays, in the order of the variable's time dimensions."""

    start: np.ndarray
    begin: np.ndarray | None
    end: np.ndarray
    timing: Literal["forecast", "valid times", "none"] = "forecast"
    is_real: np.ndarray | None = None  # False for padding
    is_instant: bool = False  # known to be, not just without bounds
    has_bounds: bool = False  # so `begin` is stated, not inferred from the leads
    is_of_samples: bool = False  # the stated bounds were the first and the last sample of each step
    guesses: list[str] = field(default_factory=list)
    stamp: str | None = None  # if one was needed to count the leads


class TimeReader:
    def __init__(
        self,
        variable: Array,
        roles: Mapping[str, Array],
        arrays: Mapping[str, Array],
        attrs: Mapping[str, Any],
        hints: Hints,
        where: str,
    ) -> None:
        self.variable = variable
        self.roles = roles
        self.arrays = arrays
        self.hints = hints
        self.where = where
        self.attrs = attrs  # of the file
        used = {
            dim for role in ("init_time", "hdate", "lead", "valid_time") if role in roles for dim in roles[role].dims
        }
        self.sizes = {dim: size for dim, size in zip(variable.dims, variable.shape, strict=True) if dim in used}
        require_within_limit("times in one variable", math.prod(self.sizes.values()), where)
        self.guesses: list[str] = []
        self.stamp: str | None = None
        self.is_of_samples = False

    def _flat(self, values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
        ordered = np.transpose(values, [dims.index(dim) for dim in self.sizes if dim in dims])
        shaped = ordered.reshape([size if dim in dims else 1 for dim, size in self.sizes.items()])
        return np.broadcast_to(shaped, tuple(self.sizes.values())).ravel()

    def _dates(self, array: Array | None) -> np.ndarray | None:
        return None if array is None else self._flat(read_dates(array, self.where), array.dims)

    def _bounds_of(self, array: Array | None) -> Array | None:
        if array is None:
            return None
        names = (array.text("bounds"), f"{array.name}_bounds", f"{array.name}_bnds")
        bounds = next((self.arrays[name] for name in names if name in self.arrays), None)
        if bounds is None:
            return None
        extra = [size for dim, size in zip(bounds.dims, bounds.shape, strict=True) if dim not in self.sizes]
        return bounds if extra == [2] else None

    def _pair(self, values: np.ndarray, bounds: Array) -> tuple[np.ndarray, np.ndarray]:
        axis = next(axis for axis, dim in enumerate(bounds.dims) if dim not in self.sizes)
        dims = bounds.dims[:axis] + bounds.dims[axis + 1 :]
        return self._flat(values.min(axis), dims), self._flat(values.max(axis), dims)

    def _starts(self) -> np.ndarray | None:
        start = self._dates(self.roles.get("init_time"))
        hdate = self._dates(self.roles.get("hdate"))
        if hdate is None:
            return self._start_in_attributes() if start is None else start
        if start is None:
            return hdate + ((epoch_of(self.roles["lead"]) or 0) % DAY if "lead" in self.roles else 0)
        if self.roles["hdate"].text("units").startswith("months"):  # IRI gives only the year
            month = month_of(hdate) // 12 * 12 + month_of(start) % 12
            return month_start(month) + start - month_start(month_of(start))
        return hdate - hdate % DAY + start % DAY

    def _start_in_attributes(self) -> np.ndarray | None:
        """wgrib2 gives the start as attributes of the valid times. Others give it for the variable or the file."""
        valid = self.roles.get("valid_time")
        if valid is None or self.hints.observed or "lead" in self.roles:
            return None
        holders = [valid.attrs] if valid.attrs.get("reference_time_type", 3) == 3 else []  # 3: one forecast
        for attrs, key in product([*holders, self.variable.attrs, self.attrs], _START_ATTRIBUTES):
            if key in attrs and (start := moment_in(attrs[key])) is not None:
                times = np.unique(read_dates(valid, self.where))
                # A file that was joined from several forecasts keeps the attributes of the first.
                is_one_run = len(times) < 3 or np.diff(times).max() <= max(20 * DAY, 1.5 * np.median(np.diff(times)))
                if 0 <= times[0] - start <= 400 * DAY and is_one_run:
                    return np.full(math.prod(self.sizes.values()), start)
        return None

    def _iri_span(self, valid: Array) -> tuple[np.ndarray, np.ndarray] | None:
        """IRI's times are midpoints, and `pointwidth` is the length of what each covers."""
        width = float(valid.attrs.get("pointwidth", 0))
        if width <= 0 or valid.kind not in "iuf" or self.hints.period or "lead" in self.roles:
            return None
        if valid.text("units").startswith("month") and np.any((valid.read() - width / 2) % 1):
            return None
        begin, end = (self._flat(read_dates(valid, self.where, shift=s * width), valid.dims) for s in (-0.5, 0.5))
        return None if np.any((end - begin >= DAY) & (begin % DAY != 0)) else (begin, end)

    def _dated_span(self) -> tuple[np.ndarray, np.ndarray] | None:
        edges = [self.arrays.get(name) for name in ("period_start", "period_end")]
        begin, end = (self._dates(a) if a and set(a.dims) <= set(self.sizes) else None for a in edges)
        if begin is not None and end is not None:
            return begin, end
        valid = self.roles.get("valid_time")
        if valid is None:
            return None
        if (bounds := self._bounds_of(valid)) and (is_dated(bounds) or bounds.kind == "O" or not bounds.text("units")):
            return self._bounded_span(valid, bounds)
        return self._iri_span(valid)

    def _bounded_span(self, valid: Array, bounds: Array) -> tuple[np.ndarray, np.ndarray]:
        begin, end = self._pair(read_dates(bounds, self.where, like=valid), bounds)
        end = np.where((end > begin) & (end % HOUR == HOUR - 1), end + 1, end)  # some give the last second
        if is_own_form(self.arrays):
            return begin, end
        stamps = self._flat(read_dates(valid, self.where), valid.dims)
        if not (spacing := sample_spacing(begin, end, stamps, has_leads="lead" in self.roles)):
            return begin, end
        self.is_of_samples = True
        self.guesses.append(
            f"its time bounds are taken to be the first and the last of samples {Period(spacing)} apart, as cdo writes "
            f"them, so each value covers {Period(spacing)} more"
        )
        return whole_spans(begin, end, spacing)

    def _lead_span(self, lead: Array, start: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        values, unit_seconds = read_leads(lead, self.hints, self.where)
        values = self._flat(values, lead.dims)
        width = float(lead.attrs.get("pointwidth", 0))
        period = _stated_period(self.attrs.get("period"))
        first: np.ndarray | None = None
        valid = self.roles.get("valid_time")
        is_marked = valid is not None and valid.text("long_name") == PERIOD_START
        if bounds := self._bounds_of(lead):
            edges, unit_seconds = read_leads(bounds, self.hints, self.where, like=lead)
            first, values = self._pair(edges, bounds)
        elif width or (unit_seconds in (None, DAY) and np.all(values % 1 == 0.5)):  # IRI's leads are midpoints
            width = width or self._width_of_midpoints(values)
            first = values - width / 2
            values = values + width / 2
        elif period and bool(period.months) == (unit_seconds is None):
            first = values - (period.months if unit_seconds is None else period.seconds / unit_seconds)
        elif unit_seconds is None and not is_marked:
            values = self._months_from_one(lead, values)
            first = values - 1

        def moment(leads: np.ndarray) -> np.ndarray:
            if unit_seconds is None:
                return month_start(month_of(start) + np.round(leads))
            seconds = np.round(leads * unit_seconds).astype(np.int64)
            starts = self.roles.get("init_time")
            if starts is None or not model_calendar(starts):
                return start + seconds
            positions = self._flat(np.arange(math.prod(starts.shape)).reshape(starts.shape), starts.dims)
            return dates_after(starts, self.where, positions, seconds)

        if first is None and is_marked:
            return self._dates(valid), moment(values)
        return None if first is None else moment(first), moment(values)

    def _width_of_midpoints(self, leads: np.ndarray) -> float:
        """Leads of 3.5 and 10.5 days are weeks. Those of 0.5 and 7.5 can only be days."""
        gaps = np.diff(np.unique(leads))
        width = float(gaps.min()) if len(gaps) else 1.0
        if width == 1 or width % 2 == 0 or np.any(gaps % width) or leads.min() < width / 2:
            return 1.0
        self.guesses.append(f"its leads, {width:g} apart, are taken to be the middles of means of that length")
        return width

    def _months_from_one(self, lead: Array, months: np.ndarray) -> np.ndarray:
        if lead.name.lower() in ("forecastmonth", "leadtime_month", "fcmonth"):
            return months
        from_zero = self.hints.stamp == "start" if self.hints.stamp else months.min() == 0
        if not self.hints.stamp:
            self.guesses.append(
                f"lead {0 if from_zero else 1} is taken to be the start month "
                f"(data.stamp: {'end counts from 1' if from_zero else 'start counts from 0'})"
            )
        self.stamp = "start" if from_zero else "end"
        return months + from_zero

    def _starts_of_runs(self, times: np.ndarray, first: np.ndarray, first_step: float | None) -> np.ndarray:
        """ECMWF's NetCDF converter strings the forecasts of many years along one axis of valid times."""
        gaps = np.diff(times)
        usual = np.median(np.abs(gaps)) if len(gaps) else 0
        if len(gaps) and np.all(gaps < 0):
            return self._starts_of_runs(times[::-1], first[::-1], first_step)[::-1]
        opens = np.concatenate([[True], (gaps < 0) | (gaps > max(20 * DAY, 1.5 * usual))])
        epoch = epoch_of(self.roles["valid_time"]) if "valid_time" in self.roles else None
        is_first_step = epoch is not None and 0 < first[0] - epoch <= max(usual, DAY) and opens.sum() == 1
        if first_step is None and is_first_step and not self.hints.observed:
            self.guesses.append(
                "the files give valid times only, so the date that they are counted from is taken to be the start "
                "(if not, set data.first_step to the hours from the start to the first time)"
            )
            return np.full(len(times), epoch)
        if first_step is None and not self.hints.observed:
            self.guesses.append(
                "the files give valid times only, so each unbroken run of them is taken to be one forecast that "
                "starts at its first time (if that is a later step, set data.first_step to its hours)"
            )
        return first[opens][np.cumsum(opens) - 1] - round((first_step or 0) * HOUR)

    def _require_real_dates(self, begin: np.ndarray | None, end: np.ndarray) -> None:
        """A model's calendar has the months of the real one, but not its days."""
        dated = (self.roles[role] for role in ("init_time", "hdate", "valid_time") if role in self.roles)
        array = next(filter(model_calendar, dated), None)
        if array is None:
            return
        if begin is None:
            is_monthly = are_placed_alike_in_months(end) and len(np.unique(end)) == len(np.unique(month_of(end)))
        else:
            is_monthly = bool(is_month_start(begin).all() and is_month_start(end).all())
        if not is_monthly:
            raise UserError(
                f"{self.where}: '{array.name}' uses the calendar '{model_calendar(array)}', whose days are not those "
                "of observations. Give means of whole months, or convert it to the standard calendar."
            )

    def read(self, first_step: float | None) -> Times:
        start = self._starts()
        lead = self.roles.get("lead")
        span: tuple[np.ndarray | None, np.ndarray] | None = self._dated_span()
        has_bounds = span is not None or self._bounds_of(lead) is not None
        valid = None if span and start is not None else self._dates(self.roles.get("valid_time"))
        timing: Literal["forecast", "valid times"] = "forecast"
        if start is None and valid is None and span is None:
            zero = np.zeros(math.prod(self.sizes.values()), np.int64)
            return Times(zero, None, zero, "none")
        if start is None and lead and valid is not None:
            values, unit_seconds = read_leads(lead, self.hints, self.where)
            values = self._flat(values, lead.dims)
            start = (
                valid - np.round(values * unit_seconds).astype(np.int64)
                if unit_seconds
                else month_start(month_of(valid) - values + 1)
            )
        if span is None and lead and start is not None:
            span = self._lead_span(lead, start)
        if span is None:
            stamps = valid if valid is not None else start
            assert stamps is not None
            span = None, stamps
        begin, end = span
        self._require_real_dates(begin, end)
        if start is None:
            timing = "valid times"
            start = self._starts_of_runs(end, end if begin is None or first_step else begin, first_step)
        if begin is not None and np.array_equal(begin, end):
            return Times(start, None, end, timing, is_instant=True, guesses=self.guesses)
        is_real = None
        if begin is None and lead and self.variable.text("GRIB_dataType") == "fcmean" and is_month_start(end).any():
            # cfgrib stamps a monthly mean with its end, and pads each start with the steps of all the others.
            begin = month_start(month_of(end) - 1)
            is_real = is_month_start(end)
        return Times(
            start,
            begin,
            end,
            timing,
            is_real,
            has_bounds=has_bounds,
            is_of_samples=self.is_of_samples,
            guesses=self.guesses,
            stamp=self.stamp,
        )


def _stated_period(attribute: Any) -> Period | None:
    """The `period` attribute of our own files. Other people's may mean anything by it."""
    try:
        return Period.parse(str(attribute))
    except UserError:
        return None
