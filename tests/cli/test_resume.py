"""Stopping, resuming, extending and branching."""

import json
import re
import shutil

import pytest
from training_lab import Run, learnable_tokens, write_shard


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_a_stopped_run_resumes_bit_for_bit(lab, precision):
    settings = {"train.precision": precision, "model.tie_embeddings": False}
    for step in (1, 5, 8):
        assert lab.train("parts", settings, "--stop-after", step).checkpoints[-1] == step
    assert lab.train("parts", settings).bits == lab.train("whole", settings).bits


def test_a_finished_run_is_left_alone(lab):
    before = lab.train("run").files
    for flags in ([], ["--stop-after", 3]):
        again = lab.train("run", None, *flags)
        assert "nothing to do" in again.result.stderr
        assert again.files == before


def test_lines_past_the_checkpoint_are_replaced(lab):
    run = lab.train("run", None, "--stop-after", 5)
    shutil.rmtree(run.checkpoint(5))
    with (run.path / "metrics.jsonl").open("a") as file:
        file.write('{"step": 6, "tok')
    assert lab.train("run").bits == lab.train("whole").bits


def test_a_run_without_checkpoints_starts_again_and_keeps_its_old_metrics(lab):
    run = lab.train("run")
    bits, text = run.bits, (run.path / "metrics.jsonl").read_text()
    shutil.rmtree(run.path / "checkpoints")
    assert lab.train("run").bits == bits
    assert (run.path / "metrics.jsonl.old").read_text() == text


def test_changes_are_refused_with_their_keys(lab):
    run = lab.train("run", None, "--stop-after", 4)
    before = run.files
    changes = {"model.kda.heads": 1, "optimizer.lr": 0.5, "train.seed": 9, "data.shuffle": False, "schedule.warmup": 3}
    message = lab.refusal("run", changes)
    assert all(f"{key}: was" in message for key in changes)
    assert "model.kda.heads: was 2, now 1" in message
    assert "--branch-from" in lab.refusal("run", {"schedule.shape": "sqrt"})
    assert "train.steps: was 10, now 9" in lab.refusal("run", {"train.steps": 9})
    write_shard(lab.folder / "train_1.bin", learnable_tokens(3001, 99))
    assert "data.train: was" in lab.refusal("run")
    assert run.files == before


@pytest.mark.parametrize(("old", "new"), [("adamw", "muon"), ("muon", "adamw")])
def test_another_optimizer_is_refused_with_a_way_on(lab, old, new):
    run = lab.train("run", {"optimizer.kind": old}, "--stop-after", 4)
    message = lab.refusal("run", {"optimizer.kind": new})
    assert f'optimizer.kind: was "{old}", now "{new}"' in message
    advice = re.search(r"--set (\S+) and a new --out", message)[1]
    assert lab.train("other", {"optimizer.kind": new}, "--set", advice).column("loss")[0] < run.column("loss")[0]


def test_data_may_move_and_housekeeping_may_change(lab):
    whole = lab.train("whole")
    lab.train("run", None, "--stop-after", 4)
    for number in "01":
        (lab.folder / f"train_{number}.bin").rename(lab.folder / f"moved_{number}.bin")
    settings = {"data.train": "moved_*.bin", "train.checkpoint_every": 1, "train.keep_checkpoints": 1, "name": "new"}
    run = lab.train("run", settings)
    assert run.bits == whole.bits
    assert run.checkpoints == [10]


def test_keys_that_no_layer_reads_may_change(lab):
    lab.train("run", None, "--stop-after", 4)
    unused = {"model.attention.heads": 3, "model.gated_deltanet.heads": 1, "data.document_token": 5}
    renamed = {"model.layout": ["first", "linsimp"], "model.variants.first": {"kind": "kda"}}
    assert lab.train("run", unused | renamed).bits == lab.train("whole").bits


def test_a_stable_run_extends_with_its_first_warm_up(lab):
    lab.train("run", None, "--stop-after", 7)
    lab.train("run", {"train.steps": 20}, "--stop-after", 12)
    planned = lab.train("planned", {"train.steps": 20, "schedule.warmup": 2})
    assert lab.train("run", {"train.steps": 20}).bits == planned.bits


def test_a_run_in_decay_cannot_extend_or_branch(lab):
    lab.train("run", None, "--stop-after", 8)
    assert "decay has begun" in lab.refusal("run", {"train.steps": 20})
    assert "decay has begun" in lab.refusal("branch", {"train.steps": 20}, "--branch-from", "run")


def test_a_decay_branches_from_a_stable_checkpoint(lab):
    trunk = lab.train("trunk", {"train.steps": 20, "train.keep_checkpoints": 9})
    before = trunk.files
    ending = {"train.steps": 11, "schedule.decay": 5, "schedule.shape": "cosine"}
    source = ["--branch-from", trunk.checkpoint(6)]
    assert "new --out" in lab.refusal("trunk", ending, *source)
    assert "would have started after step 5" in lab.refusal("branch", ending | {"train.steps": 10}, *source)
    assert "optimizer.lr" in lab.refusal("branch", ending | {"optimizer.lr": 1}, *source)
    lab.train("branch", ending, *source, "--stop-after", 8)
    assert trunk.files == before

    shutil.rmtree(trunk.path)
    assert lab.train("branch", ending, *source).bits == lab.train("planned", ending | {"schedule.warmup": 4}).bits


@pytest.mark.parametrize("sample", ["run_v1", "run_v1_muon"])
def test_the_samples_of_format_1_resume(lab, root, sample):
    shutil.copytree(root / "tests/formats" / sample, lab.folder / "run")
    run = Run(lab.folder / "run")
    first_lines = run.metrics
    write_shard(lab.folder / "sample.bin", [i * i % 7 for i in range(64)])
    lab.trainer("--config", "run/config.json", "--out", "run", cwd=lab.folder)
    lab.trainer("--config", "run/config.json", "--out", "again", cwd=lab.folder)
    assert run.metrics[:2] == first_lines
    assert run.column("loss") == pytest.approx(Run(lab.folder / "again").column("loss"), abs=1e-5)
    assert run.checkpoints == [2, 4]


def test_a_newer_format_is_not_taken_for_damage(lab):
    run = lab.train("run", None, "--stop-after", 5)
    index = run.checkpoint() / "checkpoint.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"version": 2}))
    assert "format version 2" in lab.refusal("run")
    assert run.checkpoints == [3, 5]
