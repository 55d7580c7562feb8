from .audit_verdict import PASSING as PASSING, judge_audit as judge_audit
from .charts import draw_audit as draw_audit, plot_training_curves as plot_training_curves
from .data_files import (
    as_csv as as_csv,
    events_as_csv as events_as_csv,
    strict as strict,
    summarise as summarise,
    write_outlook_maps as write_outlook_maps,
    write_score_maps as write_score_maps,
)
from .maps import signed_map as signed_map
from .outlook_page import write_outlook_page as write_outlook_page
from .station_tables import (
    with_quantiles as with_quantiles,
    write_outlook_csv as write_outlook_csv,
    write_scores_csv as write_scores_csv,
)
from .style import COLOURS as COLOURS, GREY as GREY, add_legend as add_legend, panels as panels, save as save
from .verdict import judge as judge
from .verification_page import Histories as Histories, write_report as write_report
from .wording import RAW as RAW, amount as amount, counted as counted, listed as listed, number as number, span as span
