"""Judging forecasts against observations (`verify`), and a model's dependence on ensemble size (`audit`).

This folder opens the inputs and streams them. The mathematics is in `scores`, and the presentation in `reports`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
