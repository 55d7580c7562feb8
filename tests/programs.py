"""Programs that pip cannot install. Tests that need one skip without it, but not under .ci/run."""

import os
import shutil

import pytest


def require(program):
    """The program's path."""
    if found := shutil.which(program):
        return found
    give_up = pytest.fail if os.environ.get("POET_HPC_REQUIRE_PROGRAMS") else pytest.skip
    return give_up(f"{program} is not on the PATH; .ci/run shows the Debian package that has it")
