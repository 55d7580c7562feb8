"""What training kept of the departures from the raw forecast, in a sentence."""

from collections.abc import Mapping

_WORDS = {
    "filter": "a spatial filter",
    "bias": "the mean bias",
    "season": "a seasonal bias",
    "trend": "a drifting bias",
    "shape": "the distribution's shape",
    "damping": "rescaled anomalies",
    "noise": "added noise",
    "network": "the network",
    "spread": "a calibrated spread",
    "curve": "a curve for the ensemble mean",
    "signal": "a calibrated signal",
}
LITTLE, MOST = 0.25, 0.7


def _listed(names: list[str]) -> str:
    *others, last = (_WORDS[name] for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def what_was_kept(weights: Mapping[str, float]) -> str:
    """`weights` are from 0, for a departure that held-out years do not support, to 1."""
    groups = {
        "kept {}": [name for name, weight in weights.items() if weight >= MOST],
        "kept part of {}": [name for name, weight in weights.items() if LITTLE <= weight < MOST],
        "left out {}": [name for name, weight in weights.items() if weight < LITTLE],
    }
    if all(weight < LITTLE for weight in weights.values()):
        return "Held-out years support no correction, so the model leaves the raw forecast about as it is."
    clauses = [phrase.format(_listed(names)) for phrase, names in groups.items() if names]
    return f"On the evidence of held-out years, training {'; it '.join(clauses)}."
