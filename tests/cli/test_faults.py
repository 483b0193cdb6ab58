"""Signals, kills, full disks and damage."""

import resource
import signal
import subprocess
import sys

import pytest
from training_lab import CONTEXT, ENDLESS, wait_until


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_checkpoints_and_stops(lab, number):
    with lab.running("run", ENDLESS) as process:
        process.send_signal(number)
        message = process.communicate(timeout=60)[1]
    assert process.returncode == 0
    step = int(message.split(f"stopped by {number.name} after step ")[1].split(";")[0])
    resumed = lab.train("run", ENDLESS, "--stop-after", step + 2)
    assert resumed.checkpoints == [step, step + 2]
    assert resumed.bits == lab.train("whole", ENDLESS, "--stop-after", step + 2).bits


def test_the_time_limit_stops_a_run(lab):
    run = lab.train("run", ENDLESS, "--time-limit", "1s", timeout=60)
    assert "stopped by the time limit" in run.result.stderr
    assert run.checkpoints == run.column("step")[-1:]


def test_a_long_step_is_given_up(lab):
    settings = {"train.batch_tokens": 50_000 * CONTEXT, "train.micro_batch": 1}
    run = lab.train("run", settings, "--time-limit", "0.5s", timeout=60)
    assert "after step 0" in run.result.stderr
    assert (run.metrics, run.checkpoints) == ([], [])


def test_a_second_writer_is_refused(lab):
    with lab.running("run", ENDLESS) as process:
        process.send_signal(signal.SIGSTOP)
        assert "in use by another trainer" in lab.refusal("run", ENDLESS)
        process.send_signal(signal.SIGCONT)
        process.terminate()
        wait_until(lambda: process.poll() is not None)
    assert process.returncode == 0


# Clang's OpenMP runtime cannot start without a file of 1 KiB.
@pytest.mark.parametrize("limit", [1_100, 5_000, 70_000], ids=["config", "weights", "optimizer"])
def test_a_full_disk_costs_only_the_steps_since_the_last_checkpoint(lab, limit):
    lab.train("run", {"train.keep_checkpoints": 1}, "--stop-after", 3)

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    run = lab.train("run", {"train.keep_checkpoints": 1}, code=1, preexec_fn=limit_file_size)
    assert "cannot write" in run.result.stderr
    assert [path.name for path in (run.path / "checkpoints").iterdir()] == ["step_00000003"]
    assert lab.train("run").bits == lab.train("whole").bits


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[-5] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("model.safetensors", flip_a_bit),
        ("optimizer.safetensors", flip_a_bit),
        ("optimizer.safetensors", lambda file: file.write_bytes(file.read_bytes()[:1000])),
        ("config.json", lambda file: file.unlink()),
        ("checkpoint.json", lambda file: file.unlink()),
        ("checkpoint.json", lambda file: file.write_text("[" * 100_000)),
        ("checkpoint.json", lambda file: file.write_text(file.read_text().replace('"step": 5', '"step": 4'))),
    ],
)
def test_a_damaged_checkpoint_is_set_aside(lab, name, damage):
    run = lab.train("run", None, "--stop-after", 5)
    damage(run.checkpoint(5) / name)
    resumed = lab.train("run")
    assert "step_00000005 is damaged" in resumed.result.stderr
    assert name in resumed.result.stderr
    assert "resuming after step 3" in resumed.result.stderr
    assert (run.path / "checkpoints/damaged_step_00000005").is_dir()
    assert resumed.bits == lab.train("whole").bits


def test_a_run_with_no_sound_checkpoint_is_not_restarted(lab):
    run = lab.train("run", None, "--stop-after", 2)
    flip_a_bit(run.checkpoint() / "model.safetensors")
    before = run.files
    assert "every checkpoint" in lab.refusal("run")
    assert run.files == before


def test_killed_runs_end_with_the_bits_of_an_undisturbed_one(trainer, root):
    command = [sys.executable, root / "scripts/kill_test.py", "--trainer", trainer.path, "--kills", "12"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "12 kills" in result.stdout
