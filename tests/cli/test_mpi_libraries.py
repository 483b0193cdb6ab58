"""One build under the launchers of both families of MPI."""

import shutil

import pytest
from training_lab import ENVIRONMENT, Lab, needs_mpi

HYDRA = shutil.which("mpiexec.hydra")


@needs_mpi
@pytest.mark.skipif(HYDRA is None, reason="MPICH is not installed")
def test_mpich_and_open_mpi_train_to_the_same_bits(trainer, tmp_path):
    open_mpi = Lab(trainer, tmp_path / "open").train("run", ranks=3)
    mpich = Lab(trainer.under(HYDRA, "-n", 3), tmp_path / "mpich").train("run")
    assert mpich.bits == open_mpi.bits


@needs_mpi
@pytest.mark.parametrize(("library", "words"), [("/no/libmpi.so", "FACET_MPI_LIBRARY"), ("libm.so.6", "has no MPI_")])
def test_a_wrong_library_is_refused(trainer, library, words):
    launched = trainer.under("mpirun", "-n", 1)
    assert (
        words
        in launched("bench", "--config=tiny.json", code=2, env=ENVIRONMENT | {"FACET_MPI_LIBRARY": library}).stderr
    )
