from .agreement import Needs as Needs, open_for_model as open_for_model
from .assembly.repairs import report_repairs as report_repairs
from .first_config import next_step as next_step, starter_config as starter_config
from .forecasts import common_members as common_members, open_forecasts as open_forecasts
from .formats.netcdf import close_files as close_files
from .formats.sources import (
    FILE_LOCK as FILE_LOCK,
    Sources as Sources,
    as_list as as_list,
    format_of as format_of,
    identify_files as identify_files,
    would_be_read as would_be_read,
)
from .observations import (
    OtherYears as OtherYears,
    open_observations as open_observations,
    open_with_other_years as open_with_other_years,
)
from .static import open_static as open_static
from .survey import survey_files as survey_files
