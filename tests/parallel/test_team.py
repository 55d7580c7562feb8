import sys

import pytest

from poet_hpc import UserError
from poet_hpc.parallel.identity import Identity, identify
from poet_hpc.parallel.mpi import join_team
from tests.support import ROOT, mpiexec, run

# Messages are cut into small pieces here, as they are at 2 GiB. The variables are those of Cray's PALS.
EXCHANGES = """
import os
import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from poet_hpc.parallel import identity, mpi

os.environ["PALS_RANKID"] = os.environ.pop("PMI_RANK")
del os.environ["PMI_SIZE"]
pkl5._bigmpi.blocksize, mpi.VALUES_IN_MESSAGE = 64, 7
team, values = mpi.join_team(), np.arange(100.0).reshape(10, 10).T
assert (identity.identify().launcher, team.size, team.ranks_on_host()) == ("Cray PALS", 2, 2)
assert isinstance(team.communicator, pkl5.Intracomm)
np.testing.assert_equal(team.total(values * (team.rank + 1)), 3 * values)
np.testing.assert_equal(team.gather(values + team.rank), [] if team.rank else [values, values + 1])
np.testing.assert_equal(team.on_first(lambda: values + team.rank), values)
print("done", end="")
"""


def test_ranks_of_pals_sum_gather_and_broadcast_in_pieces():
    assert run(*mpiexec(2), sys.executable, "-c", EXCHANGES, cwd=ROOT) == "done" * 2


@pytest.mark.parametrize("size", ["PALS_WORLD_SIZE", "PMI_SIZE"])
def test_pals_gives_the_rank_unless_srun_does(size):
    pals = {"PALS_RANKID": "5", "PALS_LOCAL_RANKID": "1", size: "8"}
    assert identify(pals) == Identity("Cray PALS", 5, 8, 1)
    assert identify(pals | {"SLURM_PROCID": "5", "SLURM_STEP_NUM_TASKS": "8", "SLURM_LOCALID": "1"}).launcher == "srun"


def test_without_mpi_the_advice_is_to_load_the_clusters_own(monkeypatch):
    for name, value in {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_LOCALID": "0"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(UserError, match=r"load its MPI module.*do not install an MPI with pip"):
        join_team()
