"""Jobs under a real Slurm and on two hosts, which scripts/test_cluster.sh provides."""

import contextlib
import os
import re
import subprocess

import pytest
from test_launchers import needs_cluster
from test_ranks import assert_close
from training_lab import ENDLESS, ENVIRONMENT, Run, wait_until

pytestmark = needs_cluster

KEEPALIVE = {
    f"OMPI_MCA_oob_tcp_keepalive_{key}": value for key, value in [("time", "2"), ("intvl", "1"), ("probes", "2")]
}


def output_of(*command, **options):
    return subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def train_under(lab, launcher, out, settings=None, *flags, env=None):
    program = lab.trainer.under(*launcher)
    result = program(*lab.arguments(out, settings, *flags), cwd=lab.folder, env=ENVIRONMENT | (env or {}))
    return Run(lab.folder / out, result)


def test_srun_with_pmix_makes_one_job(lab):
    run = train_under(lab, ["srun", "--mpi=pmix", "-n", 2], "run")
    assert run.bits == lab.train("mpirun", ranks=2).bits


@pytest.mark.parametrize("request_", ["--gpus-per-node=2", "--gpus-per-task=1"])
def test_each_task_finds_its_simulated_gpu(lab, root, tmp_path_factory, request_):
    if not (lab.trainer.path.parent.parent / "gpusim/libnccl.so").exists():
        pytest.skip("this build has no simulator")
    short = {"train.steps": 1, "train.val_every": 0, "data.val": None, "model.layout": ["attention"]}
    launcher = ["srun", "--mpi=pmix", "-n", 2, request_, root / "scripts/gpusim", "--gpus", 2]
    run = train_under(
        lab,
        launcher,
        "run",
        short | {"train.device": "cuda"},
        env={"XDG_CACHE_HOME": str(tmp_path_factory.getbasetemp())},
    )
    assert "2 ranks" in run.result.stderr
    assert run.column("loss") == pytest.approx(lab.train("cpu", short).column("loss"), abs=1e-5)


def test_the_example_script_checkpoints_and_queues_itself_again(lab, root):
    sizes = ["--nodes=1", "--ntasks-per-node=2", "--gpus-per-node=2", "--cpus-per-task=1", "--output=log"]
    command = ["sbatch", "--parsable", *sizes, root / "scripts/slurm_example.sh", *lab.arguments("run", ENDLESS)]
    environment = os.environ | ENVIRONMENT | {"FACET_TRAINER": str(lab.trainer.path)}
    job = output_of(*command, cwd=lab.folder, env=environment).strip()
    run = Run(lab.folder / "run")
    try:
        wait_until(lambda: run.metrics, seconds=20)
        output_of("scancel", "--batch", "--signal=USR1", job)  # What --signal=B:USR1 sends near the end.
        wait_until(
            lambda: re.search("JobState=PENDING.*Restarts=1", output_of("scontrol", "-o", "show", "job", job)),
            seconds=20,
        )
    finally:
        output_of("scancel", job)
    assert "stopped by SIGUSR1" in (lab.folder / "log").read_text()
    assert run.checkpoints == run.column("step")[-1:]


@pytest.fixture
def two_hosts(lab):
    """The mpirun command, on the host `left`, for one rank there and one on `right`."""
    agent = lab.folder / "agent"
    agent.write_text('#!/bin/sh\nh=$1; shift; exec ip netns exec "$h" unshare --uts sh -c "hostname $h; $*"\n')
    agent.chmod(0o755)
    with contextlib.ExitStack() as stack:
        for host in ("left", "right"):
            output_of("ip", "netns", "add", host)
            stack.callback(output_of, "ip", "netns", "delete", host)
        output_of("ip", "-n", "left", "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", "right")
        for number, host in enumerate(("left", "right"), 1):
            output_of("ip", "-n", host, "address", "add", f"10.0.0.{number}/24", "dev", "wire")
            for device in ("lo", "wire"):
                output_of("ip", "-n", host, "link", "set", device, "up")
        on_left = ["ip", "netns", "exec", "left", "unshare", "--uts", "sh", "-c", 'hostname left; exec "$@"', "sh"]
        yield [*on_left, "mpirun", "--mca", "plm_rsh_agent", agent, "--mca", "btl", "self,tcp", "-H", "left,right"]


def test_two_hosts_train_as_one(lab, two_hosts):
    run = train_under(lab, two_hosts, "run")
    assert "2 ranks" in run.result.stderr
    assert_close(run, lab.train("alone"))


def test_with_short_keepalives_a_cut_network_ends_mpirun_too(lab, two_hosts):
    command = [*map(str, two_hosts), *lab.trainer.command, *lab.arguments("run", ENDLESS)]
    with subprocess.Popen(command, cwd=lab.folder, env=os.environ | ENVIRONMENT | KEEPALIVE) as job:
        try:
            wait_until(lambda: Run(lab.folder / "run").metrics)
            output_of("ip", "-n", "right", "address", "flush", "dev", "wire")
            assert job.wait(timeout=60) != 0
        finally:
            job.kill()
    wait_until(lambda: not any(output_of("ip", "netns", "pids", host) for host in ("left", "right")))
