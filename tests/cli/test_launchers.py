"""Launchers that start tasks without making them one MPI job, and Open MPI 5's bindings.

Their environments are imitated. Under scripts/test_cluster.sh the real srun runs too.
"""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from study_lab import cells, write_study
from training_lab import ENDLESS, ENVIRONMENT, Run, needs_mpi, wait_until

needs_cluster = pytest.mark.skipif("FACET_TEST_CLUSTER" not in os.environ, reason="run scripts/test_cluster.sh")

TASKS = 3
IMITATED = {
    "srun": "SLURM_JOB_ID=7 SLURM_STEP_ID={step} SLURM_STEP_NUM_TASKS={count} SLURM_NTASKS={count} SLURM_PROCID={task}",
    "pmi": "PMI_SIZE={count} PMI_RANK={task} FACET_MPI_LIBRARY=libmpi.so.40",
    "torchrun": "WORLD_SIZE={count} RANK={task}",
}
REAL = pytest.param("real srun", marks=needs_cluster)


def as_task(launcher, task, step=0, count=TASKS):
    return ["env", *IMITATED[launcher].format(task=task, count=count, step=step).split()]


def launch(lab, launcher, *arguments):
    """Each task's exit code and standard error. TASK in an argument becomes the task's number."""
    script = 't=$SLURM_PROCID$PMI_RANK$RANK; "${@//TASK/$t}" 2> stderr.$t; echo $? > code.$t'
    program = lab.trainer.under("bash", "-c", script, "bash")
    if launcher == "real srun":
        programs = [program.under("srun", "-n", TASKS)]
    else:
        programs = [program.under(*as_task(launcher, task)) for task in range(TASKS)]
    with ThreadPoolExecutor(TASKS) as pool:
        list(pool.map(lambda each: each(*arguments, cwd=lab.folder, env=ENVIRONMENT), programs))
    return [
        (int((lab.folder / f"code.{t}").read_text()), (lab.folder / f"stderr.{t}").read_text()) for t in range(TASKS)
    ]


def assert_all_refused(tasks):
    for code, message in tasks:
        assert code == 2, message
        assert "not one MPI job" in message and "--mpi=pmix" in message


def run_task(lab, task, *arguments, code=0, **launch):
    program = lab.trainer.under(*as_task("srun", task, **launch))
    return program(*arguments, cwd=lab.folder, env=ENVIRONMENT, code=code)


@pytest.mark.parametrize("launcher", ["srun", pytest.param("pmi", marks=needs_mpi), "torchrun", REAL])
def test_lone_tasks_that_share_a_folder_all_stop(lab, launcher):
    assert_all_refused(launch(lab, launcher, *lab.arguments("run")))
    assert not Run(lab.folder / "run").metrics
    assert lab.train("run").checkpoints[-1] == 10


def test_a_slow_task_cannot_erase_the_refusal(lab):
    assert_all_refused(launch(lab, "srun", *lab.arguments("run")))
    # What task 2 leaves if its name reaches the disk only now.
    refusal = (lab.folder / "run/.launch.refused").read_text()
    (lab.folder / "run/.launch").write_text(refusal.replace("refused", "2"))
    assert "not one MPI job" in run_task(lab, 2, *lab.arguments("run"), code=2).stderr


@pytest.mark.parametrize("launcher", ["srun", REAL])
def test_tasks_with_folders_of_their_own_go_on(lab, launcher):
    assert [code for code, _ in launch(lab, launcher, *lab.arguments("run_TASK"))] == [0] * TASKS
    alone = lab.train("alone")
    for task in range(TASKS):
        run = Run(lab.folder / f"run_{task}")
        assert run.bits == alone.bits
        assert sorted(os.listdir(run.path)) == sorted(os.listdir(alone.path))


@pytest.mark.parametrize("launcher", ["srun", REAL])
def test_lone_tasks_that_share_a_study_all_stop(lab, launcher):
    write_study(lab)
    assert_all_refused(launch(lab, launcher, "study", "--config=plan.json", "--out=out"))


def test_tasks_may_divide_a_studys_seeds(lab):
    write_study(lab, arms={"mixed": {"config": "lab"}})
    tasks = launch(lab, "srun", "study", "--config=plan.json", "--out=out", "--set=seeds=[TASK]")
    assert [code for code, _ in tasks] == [0] * TASKS, tasks
    assert cells(lab.folder / "out/report.csv", "results", "Val. loss")["mixed"]["seeds"] == str(TASKS)


def test_a_late_task_stops_the_first_and_nothing_is_lost(lab):
    run, arguments = Run(lab.folder / "run"), lab.arguments("run", ENDLESS)
    command = [*as_task("srun", 0), *lab.trainer.command, *arguments]
    options = {"cwd": lab.folder, "env": os.environ | ENVIRONMENT, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **options) as first:
        try:
            wait_until(lambda: run.metrics)
            second = run_task(lab, 1, *arguments, code=2)
            message = first.communicate(timeout=60)[1]
        finally:
            first.kill()
    third = run_task(lab, 2, *arguments, code=2)
    assert_all_refused([(first.returncode, message), (2, second.stderr), (2, third.stderr)])
    assert run.checkpoints == run.column("step")[-1:]

    # The refusal was of that launch alone.
    steps = run.checkpoints[-1] + 1
    run_task(lab, 1, *arguments, "--stop-after", steps, step=1)
    assert run.checkpoints[-1] == steps


def test_a_nameless_launch_is_not_refused_for_an_old_one(lab):
    assert_all_refused(launch(lab, "torchrun", *lab.arguments("run")))
    for file in lab.folder.glob("run/.launch*"):
        os.utime(file, (0, 0))
    lab.trainer.under(*as_task("torchrun", 1))(*lab.arguments("run"), cwd=lab.folder, env=ENVIRONMENT)


@needs_mpi
@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="there is one core")
@pytest.mark.parametrize(("options", "widened"), [([], True), (["--bind-to", "core"], False)])
def test_a_binding_given_to_open_mpi_5_stays(lab, options, widened):
    """A shell stands in for its mpirun, which binds a rank to a core and tells it of none of its own options."""
    launcher = lab.folder / "prterun"
    launcher.symlink_to(shutil.which("bash"))
    rank = lab.trainer.under("taskset", "-c", min(os.sched_getaffinity(0)))
    script = f"{' '.join(rank.command)} --config lab.json --dry-run; exit"
    environment = os.environ | {
        "PRTE_LAUNCHED": "1",
        "OMPI_COMM_WORLD_SIZE": "1",
        "OMPI_MCA_ess_singleton_isolated": "1",
    }
    environment.pop("OMP_NUM_THREADS", None)
    plan = subprocess.run(
        [launcher, "-c", script, *options],
        cwd=lab.folder,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    assert (" 1 thread," not in plan.stdout) == widened
