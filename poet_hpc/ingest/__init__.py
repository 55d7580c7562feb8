"""Forecasts, observations and static fields, as centres deliver them, read into one form.

The one form is a lazy Dataset with a float32 variable for each field, on (init_time, member, lead, latitude,
longitude). `period_start` and `period_end` bound the half-open period that each lead verifies in.
"""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.ingest.agreement import Needs, open_for_model
    from poet_hpc.ingest.assembly.repairs import report_repairs
    from poet_hpc.ingest.first_config import next_step, starter_config
    from poet_hpc.ingest.forecasts import common_members, open_forecasts
    from poet_hpc.ingest.formats.netcdf import close_files
    from poet_hpc.ingest.formats.sources import FILE_LOCK, Sources, as_list, format_of, identify_files, would_be_read
    from poet_hpc.ingest.observations import OtherYears, open_observations, open_with_other_years
    from poet_hpc.ingest.static import open_static
    from poet_hpc.ingest.survey import survey_files
else:
    __getattr__ = on_first_use(__name__)
