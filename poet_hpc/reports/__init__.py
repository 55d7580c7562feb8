"""All that a person looks at: figures, verdicts in plain words, summaries and HTML pages.

It is given finished numbers, so training and verification can both use it without knowing each other.
"""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.reports.audit_verdict import PASSING, judge_audit
    from poet_hpc.reports.figures.charts import draw_audit
    from poet_hpc.reports.figures.map_panels import signed_map
    from poet_hpc.reports.figures.style import COLOURS, GREY, add_legend, panels, save
    from poet_hpc.reports.figures.training_curves import plot_training_curves
    from poet_hpc.reports.map_files import write_outlook_maps, write_score_maps
    from poet_hpc.reports.outlook.page import write_outlook_page
    from poet_hpc.reports.station_tables import with_quantiles, write_outlook_csv, write_scores_csv
    from poet_hpc.reports.summary import as_csv, events_as_csv, strict, summarise
    from poet_hpc.reports.verdict import judge
    from poet_hpc.reports.verification_page import Histories, write_report
    from poet_hpc.reports.wording import RAW, amount, counted, listed, number, span
else:
    __getattr__ = on_first_use(__name__)
