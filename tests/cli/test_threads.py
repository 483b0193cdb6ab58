"""The CPU's threads, on crowded cores and under signals. Their speed is measured by scripts/bench_sharing.py."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from training_lab import ENDLESS, Run, wait_until

WIDE = {"model.d_model": 128, "model.ffn_width": 256}


@pytest.mark.skipif(not Path("/proc/thread-self/schedstat").exists(), reason="the kernel does not count waits")
def test_crowded_threads_retreat_and_keep_their_bits(lab):
    """Two threads are confined to one core. A retreat shows as the idle team's threads."""
    default = ["env", "-u", "OMP_WAIT_POLICY", "-u", "GOMP_SPINCOUNT", "-u", "KMP_BLOCKTIME", "OMP_NUM_THREADS=2"]
    settings, run = ENDLESS | WIDE, Run(lab.folder / "crowded")
    with subprocess.Popen([*default, *lab.trainer.command, *lab.arguments("crowded", settings)], cwd=lab.folder) as job:
        try:
            wait_until(lambda: run.metrics)
            threads = Path(f"/proc/{job.pid}/task")
            for thread in os.listdir(threads):
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread), [min(os.sched_getaffinity(0))])
            counts = set()
            wait_until(lambda: counts.add(len(os.listdir(threads))) or max(counts) - min(counts) >= 2)
            steps = len(run.metrics)
            wait_until(lambda: len(run.metrics) > steps + 2)
        finally:
            job.terminate()
    fixed = {"OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    assert lab.train("fixed", settings, "--stop-after", run.checkpoints[-1], env=fixed).bits == run.bits


@pytest.mark.parametrize("threads", ["1", "2"])
def test_signals_inside_a_product_do_no_harm(lab, threads):
    """A validation goes on after a signal, and its products are deep enough for oneDNN to move its stack."""
    validation = {"data.val": "train_*.bin", "train.val_every": 1, "train.val_tokens": 5600}
    settings, run = ENDLESS | WIDE | validation, Run(lab.folder / "run")
    command = lab.trainer.under("sh", "-c", "trap '' USR1; exec \"$@\"", "sh").command  # It is ignored at the very end.
    environment = os.environ | {"OMP_NUM_THREADS": threads}
    with subprocess.Popen([*command, *lab.arguments("run", settings)], cwd=lab.folder, env=environment) as job:
        wait_until(lambda: run.metrics)
        time.sleep(0.02)
        while job.poll() is None:
            job.send_signal(signal.SIGUSR1)
            time.sleep(0.0001)
    assert job.returncode == 0
    assert lab.train("calm", settings, "--stop-after", run.checkpoints[-1], env=environment).bits == run.bits
