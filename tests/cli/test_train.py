"""One process trains, plans and refuses."""

import json
import math
import re

import numpy as np
import pytest
from safetensors.numpy import save_file
from training_lab import CONTEXT, SEQUENCES, VOCAB, learnable_tokens, write_shard


def test_a_run_learns_and_fills_its_folder(lab):
    run = lab.train("run", {"train.steps": 50, "optimizer.lr": 0.02})
    assert run.column("step") == list(range(1, 51))
    assert run.column("tokens") == [step * SEQUENCES * CONTEXT for step in range(1, 51)]
    assert min(run.column("grad_norm") + run.column("tokens_per_second")) > 0
    assert [line["step"] for line in run.metrics if "val_loss" in line] == [*range(4, 50, 4), 50]
    assert run.column("loss")[0] == pytest.approx(math.log(VOCAB), abs=0.1)
    assert math.log(2) < run.column("val_loss")[-1] < math.log(VOCAB) / 2

    assert run.checkpoints == [45, 48, 50]
    assert (run.checkpoint() / "config.json").read_text() == (run.path / "config.json").read_text()
    assert {tensor.dtype for tensor in run.weights().values()} == {np.dtype("float32")}
    assert "would take at least" in run.result.stderr
    assert "tokens/s" in run.result.stderr
    assert "\r" not in run.result.stderr
    assert "step_00000050" in run.result.stdout


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_the_same_command_gives_the_same_bits(lab, precision):
    settings = {"train.precision": precision}
    first, second = (lab.train(out, settings, env={"OMP_NUM_THREADS": "2"}) for out in ("a", "b"))
    assert first.bits == second.bits
    assert lab.train("c", settings | {"train.seed": 1}).column("loss") != first.column("loss")


def test_micro_batch_and_recompute_do_not_change_the_run(lab):
    plain = lab.train("plain")
    assert lab.train("block", {"train.recompute": "block"}).bits == plain.bits
    for size, recompute in ((1, "none"), (5, "block"), (100, "none")):
        other = lab.train(f"micro{size}", {"train.micro_batch": size, "train.recompute": recompute})
        for key in ("loss", "val_loss", "grad_norm"):
            assert other.column(key) == pytest.approx(plain.column(key), abs=1e-5)


@pytest.mark.parametrize("ffn_width", [0, 37])
def test_some_replayed_blocks_change_no_bit_and_are_kept_by_a_resume(lab, ffn_width):
    settings = {"model.n_layers": 3, "model.ffn_width": ffn_width, "train.steps": 3}
    lab.train("some", settings | {"train.recompute": 2}, "--stop-after", 1)
    resumed = lab.train("some", settings)
    assert "recompute 2 of 3 blocks" in resumed.result.stderr
    assert json.loads((resumed.path / "config.json").read_text())["train"]["recompute"] == 2
    assert resumed.bits == lab.train("plain", settings).bits


def test_recompute_is_a_word_or_a_number_of_blocks(lab):
    for value, plan in ((0, "recompute none"), (2, "recompute block"), (99, "recompute block")):
        assert plan in lab.train("plan", {"train.recompute": value}, "--dry-run").result.stdout
    for value, fix in (("blocks", "or a number of blocks"), (None, "or a number"), (-1, "whole"), (0.5, "whole")):
        assert fix in lab.refusal("bad", {"train.recompute": value})


def test_validation_scores_the_first_sequences(lab):
    settings = {"data.val": "train_*.bin", "data.shuffle": False, "optimizer.lr": 0, "train.steps": 1}
    (line,) = lab.train("run", settings | {"train.val_tokens": SEQUENCES * CONTEXT}).metrics
    assert line["val_loss"] == pytest.approx(line["loss"], abs=1e-6)


def test_bf16_keeps_updates_too_small_for_its_weights(lab):
    settings = {"train.precision": "bf16", "optimizer.lr": 1e-7, "train.checkpoint_every": 1}
    run = lab.train("run", settings, "--stop-after", 2)
    change = run.weights(2)["model.embed_tokens.weight"] - run.weights(1)["model.embed_tokens.weight"]
    assert 1e-8 < np.abs(change).mean() < 2e-7


def test_the_default_folder_and_the_epoch_warning(lab):
    result = lab.trainer("--config", "lab.json", "--set", "train.steps=60", "--stop-after", 1, cwd=lab.folder)
    assert (lab.folder / "runs/lab/checkpoints/step_00000001").is_dir()
    assert "1.12 epochs" in result.stderr
    assert "--out" in lab.trainer("--config", "lab.json", "--set", "name=../up", code=2, cwd=lab.folder).stderr


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"train.contxt": 8}, "train.context"),
        ({"train.batch_tokens": 100}, "train.batch_tokens"),
        ({"data.train": "absent_*.bin"}, "absent_*.bin"),
        ({"data.train": []}, "data.train is not set"),
        ({"data.val": "absent_*.bin"}, "data.val"),
        ({"data.train": "cut.bin"}, "cut.bin"),
        ({"data.train": "wide.bin"}, "wide.bin"),
        ({"data.val": "short.bin"}, "data.val"),
        ({"data.tokenizer": "absent.model"}, "absent.model"),
        ({"model.d_model": 100_000, "model.ffn_width": 1_000_000}, "does not fit in memory"),
        ({"train.context": 2**24, "train.batch_tokens": 2**24, "model.d_model": 8192}, "train.context"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(lab, settings, named):
    (lab.folder / "cut.bin").write_bytes((lab.folder / "train_0.bin").read_bytes()[:-10])
    write_shard(lab.folder / "wide.bin", [*learnable_tokens(5000, 0), VOCAB])
    write_shard(lab.folder / "short.bin", [1, 2, 3])
    assert named in lab.refusal("run", settings)
    assert not (lab.folder / "run").exists()


def test_a_folder_of_other_things_is_not_overwritten(lab):
    (lab.folder / "config.json").write_text("mine")
    assert "not a run folder" in lab.refusal(".")
    assert (lab.folder / "config.json").read_text() == "mine"
    assert "lab.json" in lab.refusal("lab.json")


def test_missing_data_prints_the_commands_that_get_it(trainer, tmp_path):
    message = trainer("--config", "kda_linsimp.json", "--set", "model.n_layers=1", code=2, cwd=tmp_path).stderr
    assert re.search(r"scripts/download.sh'? finemath --tokens \d+M", message)
    assert "trainer prepare" in message
    assert not list(tmp_path.iterdir())


def test_a_non_finite_step_leaves_the_checkpoint_alone(lab):
    run = lab.train("run", {"optimizer.lr": 1e18, "train.checkpoint_every": 1}, "--stop-after", 1)
    before = run.files
    failed = lab.train("run", {"optimizer.lr": 1e18, "train.checkpoint_every": 1}, code=1)
    assert "non-finite" in failed.result.stderr
    assert "step_00000001" in failed.result.stderr
    assert run.files == before


def test_weights_that_are_not_finite_are_never_saved(lab):
    weights = lab.train("source", {"train.steps": 1}).weights()
    weights["model.norm.weight"][3] = np.nan
    save_file(weights, lab.folder / "nan.safetensors")
    poisoned = lab.train("nan", {"train.init_from": "nan.safetensors"}, code=1)
    assert "loss of step 1 is non-finite" in poisoned.result.stderr
    assert (poisoned.metrics, poisoned.checkpoints) == ([], [])

    overflowed = lab.train(
        "inf", {"optimizer.lr": 1e30, "optimizer.weight_decay": 1e30, "train.checkpoint_every": 1}, code=1
    )
    assert "non-finite" in overflowed.result.stderr
    assert overflowed.checkpoints == []


def planned_gib(text):
    return float(re.search(r"^memory +([\d.]+) GiB", text, re.MULTILINE)[1])


def test_a_dry_run_needs_no_data_and_writes_nothing(trainer, tmp_path):
    command = ["--config", "kda_linsimp.json", "--dry-run", "--set", "train.device=cpu", "--set", "train.tokens=3B"]
    text = trainer(*command, code=None, cwd=tmp_path).stdout
    for expected in ("18 kda, 6 linsimp", "338,916,148", "FLOPs", "5,722", "would take at least"):
        assert expected in text
    assert planned_gib(text) < 12
    long = trainer(*command, "--set", "train.context=16384", "--set", "train.recompute=block", code=None, cwd=tmp_path)
    assert planned_gib(long.stdout) < 20
    assert not list(tmp_path.iterdir())


def test_auto_choices_are_recorded_and_kept(lab):
    run = lab.train("auto", {"train.micro_batch": "auto"})
    recorded = json.loads((run.path / "config.json").read_text())["train"]
    assert (recorded["micro_batch"], recorded["recompute"]) == (SEQUENCES, "none")

    chosen = {"train.micro_batch": 3, "train.recompute": "block", "train.precision": "bf16"}
    lab.train("kept", chosen, "--stop-after", 4)
    resumed = lab.train("kept", dict.fromkeys(chosen, "auto"))
    assert "micro_batch 3, recompute block" in resumed.result.stderr
    assert resumed.bits == lab.train("whole", chosen).bits


@pytest.mark.parametrize(
    "flags", [["--time-limit", "soon"], ["--stop-after", "0"], ["--gpu-memory", "24GB"], ["--stall-timeout", "0"]]
)
def test_a_bad_flag_is_named(lab, flags):
    assert flags[0] in lab.refusal("run", None, *flags)
