"""Threads whose cores are wanted by others. Their speed is measured by scripts/bench_sharing.py."""

import contextlib
import os
import subprocess
from pathlib import Path

import pytest
from training_lab import ENDLESS, Run, wait_until


@pytest.mark.skipif(not Path("/proc/thread-self/schedstat").exists(), reason="the kernel does not count waits")
def test_crowded_threads_retreat_and_keep_their_bits(lab):
    """Two threads are confined to one core. A retreat shows as the idle team's threads."""
    default = ["env", "-u", "OMP_WAIT_POLICY", "-u", "GOMP_SPINCOUNT", "-u", "KMP_BLOCKTIME", "OMP_NUM_THREADS=2"]
    settings, run = ENDLESS | {"model.d_model": 128, "model.ffn_width": 256}, Run(lab.folder / "crowded")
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
