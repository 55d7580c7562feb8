"""What a forecaster issues: the chance of each category against the observed climate (`outlook`).

This folder opens the inputs and finds the numbers. The page and its maps are in `reports`.
"""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.products.outlook import check_folder, issue_outlook, make_outlook, write_outlook
else:
    __getattr__ = on_first_use(__name__)
