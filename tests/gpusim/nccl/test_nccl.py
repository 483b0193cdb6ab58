"""The NCCL stand-in adds correctly, and rejects what would hang or corrupt a real job."""

import subprocess

import pytest


@pytest.fixture
def two_ranks(root, trainer):
    program = trainer.path.parent.parent / "tests/nccl_two_ranks"
    if not program.exists():
        pytest.skip("the NCCL stand-in was not built, as it needs nvcc 13 and nccl.h")

    def run(mistake):
        command = [root / "scripts/gpusim", "--gpus", "2", program, mistake]
        return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)

    return run


def test_collectives_give_the_right_values(two_ranks):
    result = two_ranks("none")
    assert (result.returncode, result.stdout, result.stderr) == (0, "4 4 6 44\n", "")


def test_a_group_sends_and_receives_at_once(two_ranks):
    result = two_ranks("swap")
    assert (result.returncode, result.stdout, result.stderr) == (0, "4 4 6 6\n", "")


@pytest.mark.parametrize(
    ("mistake", "finding"),
    [
        ("order", "mismatched collectives"),
        ("count", "ncclAllReduce of 2 elements"),
        ("type", "mismatched collectives"),
        ("missing", "rank 1 has destroyed its communicator"),
        ("overlap", "overlap"),
        ("uninitialised", "uninitialised memory by ncclReduceScatter"),
        ("swap_count", "rank 1 sends 8 bytes, but rank 0 receives 4"),
        ("swap_missing", "rank 0 waits in a send or receive"),
        ("same_device", "two ranks of one communicator"),
    ],
)
def test_a_mistake_is_rejected(two_ranks, mistake, finding):
    result = two_ranks(mistake)
    assert result.returncode != 0
    assert finding in result.stderr
