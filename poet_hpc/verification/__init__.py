"""Judging forecasts against observations (`verify`), and a model's dependence on ensemble size (`audit`).

This folder opens the inputs and streams them. The mathematics is in `scores`, and the presentation in `reports`.
"""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.verification.inputs import labelled, open_ensemble, provenance, read_history, read_options
    from poet_hpc.verification.size_audit import TooFewMembersError, audit
    from poet_hpc.verification.verify import RAW, score_sources, verify_files
else:
    __getattr__ = on_first_use(__name__)
