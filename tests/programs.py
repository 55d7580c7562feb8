"""Other people's programs, as judges. Tests skip without one that pip cannot install, but not under .ci/run."""

import os
import shutil
import subprocess
from operator import lt

import netCDF4
import pytest
from compliance_checker.cf.cf_1_11 import CF1_11Check
from compliance_checker.suite import CheckSuite


def require(program):
    """The program's path."""
    if path := shutil.which(program):
        return path
    give_up = pytest.fail if os.environ.get("POET_HPC_REQUIRE_PROGRAMS") else pytest.skip
    return give_up(f"{program} is not on the PATH; .ci/run shows the Debian package that has it")


def cdo(*arguments):
    """What cdo prints. It must have nothing to complain of."""
    done = subprocess.run([require("cdo"), "-s", *map(str, arguments)], capture_output=True, text=True, check=True)
    assert "Warning" not in done.stderr + done.stdout, done.stderr
    return done.stdout


def cf_faults(path):
    """The errors and warnings of IOOS's checker of the CF conventions, which carries its own tables."""
    with netCDF4.Dataset(path) as file:
        suite = CheckSuite()
        suite.checkers = {"cf": CF1_11Check}
        results, crashes = suite.run_all(file, ["cf"])["cf"]
    assert not crashes
    # A result's value is whether it passed, or its points and the most that it could get.
    failed = [one for one in results if one.value is False or (isinstance(one.value, tuple) and lt(*one.value))]
    failed = [one for one in failed if one.weight > 1]  # the rest are suggestions
    return [f"{'error' if one.weight > 2 else 'warning'}: {message}" for one in failed for message in one.msgs]
