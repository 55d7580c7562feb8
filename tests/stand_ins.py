"""The `poet-hpc` command with some parts replaced, for tests of the others. Importing this is cheap."""

import resource
import sys
from functools import partial
from unittest import mock

import numpy as np
from PIL import Image

from poet_hpc.cli import main


def always(value, *_):
    """With `partial`, a patch that can be sent to another process."""
    return value


def save_blank_picture(_, path):
    Image.new("L", (2, 2)).save(path)


NO_CURVES = {"poet_hpc.reports.plot_training_curves": partial(always, None)}
# Drawing is most of a small job.
UNDRAWN = NO_CURVES | {
    "poet_hpc.reports.write_report": partial(always, None),
    "poet_hpc.reports.signed_map": partial(always, np.zeros((2, 2), np.uint8)),
    "poet_hpc.verification.size_audit.draw_audit": save_blank_picture,
}
ONE_BASELINE = {"poet_hpc.workflows.run.job.BASELINES": ["bias"]}


def poet(*words, patches=None, largest_file=None):
    """For a process of its own. It has other values for the names in `patches`, or a disk that is nearly full."""
    for name, value in (NO_CURVES | (patches or {})).items():
        mock.patch(name, value).start()
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    sys.argv = ["poet-hpc", *map(str, words)]
    main()
