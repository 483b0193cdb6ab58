"""Several CPU ranks under mpirun."""

import os
import re
import shutil
import signal

import numpy as np
import pytest
from training_lab import (
    CONTEXT,
    ENDLESS,
    ENVIRONMENT,
    Lab,
    Run,
    learnable_tokens,
    needs_mpi,
    second_rank_in,
    write_shard,
)

pytestmark = needs_mpi


def assert_close(run, alone):
    for key in ("step", "lr", "loss", "val_loss", "grad_norm"):
        assert run.column(key) == pytest.approx(alone.column(key), abs=1e-5)
    weights = run.weights()
    for name, expected in alone.weights().items():
        np.testing.assert_allclose(weights[name], expected, atol=1e-4, err_msg=name)


@pytest.mark.parametrize(
    ("ranks", "settings"),
    [
        (1, {}),
        (2, {}),
        (3, {"model.tie_embeddings": False, "model.layout": ["attention", "winsimp"], "train.recompute": "block"}),
        (4, {}),
        (4, {"train.batch_tokens": 3 * CONTEXT, "train.val_tokens": CONTEXT, "model.tie_embeddings": False}),
    ],
    ids=["1", "2", "3", "4", "4 with idle ranks"],
)
def test_any_number_of_ranks_gives_the_same_losses(lab, ranks, settings):
    run = lab.train("ranks", settings, ranks=ranks)
    assert_close(run, lab.train("alone", settings))
    assert len(run.result.stdout.splitlines()) == 1
    assert run.result.stderr.count("parameters") == run.result.stderr.count("step 4: validation") == 1


def test_a_run_of_two_ranks_resumes_on_any_number(lab):
    whole = lab.train("whole", ranks=2)
    stopped = lab.train("two", None, "--stop-after", 5, ranks=2)
    for out, ranks in (("one", 0), ("three", 3)):
        shutil.copytree(stopped.path, lab.folder / out)
        assert_close(lab.train(out, ranks=ranks), whole)
    assert lab.train("two", ranks=2).bits == whole.bits


def test_sharded_master_weights_resume_bit_for_bit(lab):
    settings = {"train.precision": "bf16"}
    lab.train("run", settings, "--stop-after", 5, ranks=2)
    run = lab.train("run", settings, ranks=2)
    assert run.bits == lab.train("whole", settings, ranks=2).bits
    assert run.column("loss") == pytest.approx(lab.train("alone", settings).column("loss"), abs=5e-3)


def test_a_signal_to_one_rank_checkpoints_all(lab):
    with lab.running("run", ENDLESS, ranks=2) as job:
        os.kill(lab.pid_of_rank(1), signal.SIGTERM)
        assert "stopped by SIGTERM" in job.communicate(timeout=60)[1]
    assert job.returncode == 0
    run = Run(lab.folder / "run")
    assert run.bits == lab.train("whole", ENDLESS, "--stop-after", run.checkpoints[-1], ranks=2).bits


def test_mpirun_forwards_sigusr1(lab):
    with lab.running("run", ENDLESS, ranks=2) as job:
        job.send_signal(signal.SIGUSR1)
        assert "stopped by SIGUSR1" in job.communicate(timeout=60)[1]
    assert job.returncode == 0


@pytest.mark.parametrize(
    ("rank", "number", "expected"),
    [(1, signal.SIGKILL, "Killed"), (1, signal.SIGSTOP, "has not answered"), (0, signal.SIGSTOP, "has not answered")],
)
def test_a_dead_or_frozen_rank_ends_the_job(lab, rank, number, expected):
    with lab.running("run", ENDLESS, "--stall-timeout", "3s", ranks=2) as job:
        os.kill(lab.pid_of_rank(rank), number)
        message = job.communicate(timeout=60)[1]
    assert job.returncode != 0
    lines = message.splitlines() + re.findall("prterun noticed.*\n.*", message)  # Open MPI 5 wraps its report.
    assert any(f"rank {rank}" in line and expected in line for line in lines), message


def test_a_rank_stuck_in_a_write_ends_the_job(lab):
    with lab.running("run", ENDLESS, "--stall-timeout", "3s", ranks=2) as job:
        draft = lab.folder / "run/checkpoints/.writing"
        draft.mkdir()
        os.mkfifo(draft / "config.json.partial")  # Opening it never returns, as on a hung file system.
        job.send_signal(signal.SIGUSR1)
        message = job.communicate(timeout=60)[1]
    assert job.returncode == 1
    assert re.search("rank 0 on .*: stalled for 3 s while writing a checkpoint", message), message


def test_an_error_on_one_rank_ends_the_job_with_its_message(lab):
    other = Lab(lab.trainer, lab.folder / "other")
    with lab.running("run", ENDLESS, *second_rank_in(other, "run", ENDLESS), ranks=1) as job:
        with (other.folder / "train_0.bin").open("r+b") as shard:
            shard.seek(1024)
            shard.write(b"\xff" * 6000)
        message = job.communicate(timeout=60)[1]
    assert job.returncode != 0
    assert any("rank 1" in line and "train_0.bin" in line for line in message.splitlines()), message


def test_ranks_that_differ_refuse_to_start(lab):
    other = Lab(lab.trainer, lab.folder / "other")
    message = lab.refusal("run", None, *second_rank_in(other, "run", {"optimizer.lr": 0.5}), ranks=1)
    assert "rank 1: its config differs" in message
    assert "optimizer.lr: rank 0 has 0.003, and this rank 0.5" in message

    write_shard(other.folder / "train_1.bin", learnable_tokens(3001, 99))
    assert "rank 1: its data.train differs" in lab.refusal("run", None, *second_rank_in(other, "run"), ranks=1)
    assert not (lab.folder / "run").exists()


def test_an_error_of_all_ranks_is_printed_once(lab):
    assert lab.refusal("run", {"train.contxt": 1}, ranks=3).count("error:") == 1
    run = lab.train("run", {"optimizer.lr": 1e18}, ranks=2, code=1)
    assert run.result.stderr.count("non-finite") == 1


def test_one_rank_takes_the_cores_that_mpirun_would_leave_idle(lab):
    alone = lab.trainer.under("env", "-u", "OMP_NUM_THREADS")
    launched = alone.under("env", "-u", "OMPI_MCA_hwloc_base_binding_policy", "mpirun", "-n", 1)
    plans = [
        program("--config", "lab.json", "--dry-run", cwd=lab.folder, env=ENVIRONMENT) for program in (alone, launched)
    ]
    devices = [[line for line in plan.stdout.splitlines() if line.startswith("device")] for plan in plans]
    assert devices[0] == devices[1] != []
