from .inputs import (
    labelled as labelled,
    open_ensemble as open_ensemble,
    provenance as provenance,
    read_history as read_history,
    read_options as read_options,
)
from .size_audit import TooFewMembersError as TooFewMembersError, audit as audit
from .verify import RAW as RAW, score_sources as score_sources, verify_files as verify_files
