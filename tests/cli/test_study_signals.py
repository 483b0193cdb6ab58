"""A scheduler's notice that reaches a study while it scores."""

import json
import os
import signal
import subprocess

import pytest
from study_lab import study, write_study
from training_lab import ENVIRONMENT, Run, needs_mpi


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGUSR1, 0), (signal.SIGTERM, 0), pytest.param(signal.SIGUSR1, 2, marks=needs_mpi)]
)
def test_a_signal_while_a_study_scores_stops_it_cleanly(lab, little_run, number, ranks):
    pages = lab.folder / "wikitext.jsonl"
    pages.write_text(json.dumps({"page": " ".join(map(str, range(150_000)))}))
    data = little_run.parent / "data"
    files = {"train": str(data / "t*.bin"), "tokenizer": str(data / "tokenizer.model"), "val": None}
    write_study(lab, seeds=0, data=files, model={"vocab_size": 320}, eval={"data": ".", "tasks": ["wikitext"]})
    # Only the last rank gets the signal.
    note_pid = ["sh", "-c", 'echo $$ > "pid.${OMPI_COMM_WORLD_RANK:-0}" && exec "$@"', "sh"]
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    command = [*launcher, *note_pid, *lab.trainer.command, "study", "--config=plan.json", "--out=out"]
    with subprocess.Popen(
        command, cwd=lab.folder, env=os.environ | ENVIRONMENT, stderr=subprocess.PIPE, text=True
    ) as job:
        assert any(line.startswith("wikitext") for line in job.stderr)  # Its first line of progress.
        os.kill(lab.pid_of_rank(max(ranks - 1, 0)), number)
        message = job.stderr.read()
    assert job.returncode == 0, message
    assert f"stopped by {number.name} with 0 of 2 runs done" in message
    run = Run(lab.folder / "out/plain/seed_0")
    trained = run.files
    assert run.checkpoints[-1] == 10 and not (run.path / "results.json").exists()

    pages.write_text(json.dumps({"page": "The quick brown fox runs."}))
    study(lab, "--out=out")
    assert trained.items() < run.files.items()
