"""Forecasts, observations and static fields, as centres deliver them, read into one form.

The one form is a lazy Dataset with a float32 variable for each field, on (init_time, member, lead, latitude,
longitude). `period_start` and `period_end` bound the half-open period that each lead verifies in.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
