"""A run starts from weights that exist, in whole or in part."""

import json
import shlex
import shutil

import numpy as np
import pytest
from data_support import TOKENIZER
from safetensors.numpy import save_file
from training_lab import ENVIRONMENT, VOCAB, needs_mpi, sets

STILL = {"optimizer.lr": 0, "train.steps": 1, "train.seed": 5}  # Its checkpoint holds the starting values.
ATTENTION = {"model.layout": ["attention"], "model.n_layers": 4}
SWAPPED = ATTENTION | {"model.layout": ["attention", "kda"]}
SWAP = SWAPPED | {"train.init_from": "source", "train.init_fresh": ["model.layers.[13].mixer.*"]}


@pytest.fixture
def source(lab):
    return lab.train("source", ATTENTION | {"train.steps": 4})


def test_a_file_a_checkpoint_and_a_run_give_their_weights(lab, source):
    older = source.checkpoint(3)
    for out, (path, step) in enumerate([(older / "model.safetensors", 3), (older, 3), (source.path, 4)]):
        run = lab.train(f"run{out}", ATTENTION | STILL | {"train.init_from": str(path)})
        np.testing.assert_equal(run.weights(), source.weights(step))
        assert "fresh" not in run.result.stderr.replace(str(lab.folder), "")


def test_a_transformers_folder_gives_its_weights(lab, source):
    halves = {name: values.astype(np.float16) for name, values in source.weights().items()}
    theirs = {"mixer_norm": "input_layernorm", "mlp_norm": "post_attention_layernorm", "mixer": "self_attn"}
    renamed = {".".join(theirs.get(part, part) for part in name.split(".")): values for name, values in halves.items()}
    config = {"model_type": "llama", "vocab_size": VOCAB, "hidden_size": 22, "intermediate_size": 37, "head_dim": 8}
    config |= {"num_hidden_layers": 4, "num_attention_heads": 1, "tie_word_embeddings": True, "rope_theta": 500}
    (lab.folder / "llama").mkdir()
    (lab.folder / "llama/config.json").write_text(json.dumps(config))
    save_file(renamed, lab.folder / "llama/model.safetensors")
    run = lab.train("run", ATTENTION | STILL | {"train.init_from": "llama"})
    np.testing.assert_equal(run.weights(), halves)
    assert "changed: model.attention.rope_base was 500.0, and is now 10000.0" in run.result.stderr


def test_an_export_gives_its_weights_and_another_tokenizer_a_warning(lab):
    text = {"data.tokenizer": str(TOKENIZER), "model.vocab_size": 2048, "data.val": None}
    source = lab.train("source", text | {"train.steps": 1})
    lab.trainer("export", "--checkpoint", source.path, "--out", lab.folder / "export")
    settings = text | STILL | {"train.init_from": "export"}
    run = lab.train("run", settings)
    np.testing.assert_equal(run.weights(), source.weights())
    assert "numbers its pieces" not in run.result.stderr

    (lab.folder / "other.model").write_bytes(TOKENIZER.read_bytes().replace("▁the".encode(), "▁zqz".encode()))
    settings |= {"data.tokenizer": "other.model"}
    assert "numbers its pieces" in lab.train("other", settings).result.stderr
    fresh = lab.train("plan", settings | {"train.init_fresh": "model.embed_tokens.*"}, "--dry-run")
    assert "numbers its pieces" not in fresh.result.stderr


def test_the_shipped_conversion_keeps_all_that_fits(lab):
    small = {"model.d_model": 8, "model.ffn_width": 8, "model.attention.head_dim": 2, "model.linsimp.head_dim": 2}
    small |= {"model.vocab_size": VOCAB, "data": {"train": "train_*.bin", "val": None, "tokenizer": None}}
    small |= {"train.context": 8, "train.batch_tokens": 8, "train.device": "cpu"}
    control = ["--config=convert/smollm2.json", "--out=runs/smollm2_import", "--set=train.init_from=null"]
    lab.trainer(*control, *sets(small), "--stop-after=1", cwd=lab.folder, env=ENVIRONMENT)
    plan = lab.trainer("--config=convert/smollm2_linsimp.json", *sets(small), "--dry-run", cwd=lab.folder).stdout
    assert "layers 0-29: mixer.o_proj.weight, mixer.q_proj.weight" in plan
    assert "layers 3, 7, 11, 15, 19, 23, 27: mixer.gate_proj.bias" in plan


def test_fresh_tensors_start_as_without_init_from_and_are_listed(lab, source):
    run = lab.train("run", SWAP | STILL)
    scratch, old = lab.train("scratch", SWAPPED | STILL).weights(), source.weights()
    swapped = ("model.layers.1.mixer.", "model.layers.3.mixer.")
    expected = {name: values if name.startswith(swapped) else old[name] for name, values in scratch.items()}
    np.testing.assert_equal(run.weights(), expected)

    plan = lab.train("plan", SWAP, "--dry-run").result.stdout
    fresh = [values for name, values in scratch.items() if name.startswith(swapped)]
    for text in (run.result.stderr, plan):
        kept, rest = text.split(f"fresh ({len(fresh)} tensors, {sum(values.size for values in fresh):,} values)")
        assert "layers 0, 2: mixer.k_proj.weight" in kept
        assert "layers 0-3: " in kept
        assert "layers 1, 3: mixer.A_log" in rest
        assert "changed: model.layout" in rest


@pytest.mark.parametrize(
    ("change", "fault", "globs"),
    [
        (SWAPPED | {"model.kda.heads": 2}, "is [8, 22] there and [16, 22] here", ["model.layers.@(1|3).mixer.*"]),
        ({"model.n_layers": 3}, "the model lacks", ["model.layers.3.*"]),
        ({"model.n_layers": 6}, "it lacks", ["model.layers.@(4|5).*"]),
        ({"model.attention.gate": "channel"}, "it lacks", ["model.layers.@(0|1|2|3).mixer.gate_proj.weight"]),
        ({"model.tie_embeddings": False}, "it lacks", ["lm_head.weight"]),
    ],
)
def test_a_misfit_is_refused_with_the_globs_that_mend_it(lab, source, change, fault, globs):
    settings = ATTENTION | STILL | change | {"train.init_from": "source", "train.init_fresh": "model.norm.weight"}
    message = lab.refusal("run", settings)
    assert fault in message
    assert fault in lab.refusal("plan", settings, "--dry-run")
    (advice,) = shlex.split(message.split("--set ")[1].rstrip().removesuffix("."))
    assert json.loads(advice.removeprefix("train.init_fresh=")) == ["model.norm.weight", *globs]
    lab.train("run", settings, "--set", advice)


def test_a_glob_that_matches_nothing_gets_one_that_does(lab, source):
    for glob, better in (
        ("model.layers.1.mixer", "model.layers.1.mixer.*"),
        ("layers.1.mixer.*", "*.layers.1.mixer.*"),
        ("model.layer.1.mixer.*", "model.layers.1.mixer.*"),
    ):
        message = lab.refusal("run", SWAP | {"train.init_fresh": [glob]})
        assert f'"{glob}" matches no tensor' in message
        assert f'as "{better}" does' in message


def test_what_holds_no_sound_weights_is_refused(lab, source):
    (lab.folder / "empty").mkdir()
    assert "train.init_from: empty holds no model" in lab.refusal("run", {"train.init_from": "empty"})
    assert "train.init_from: absent does not exist" in lab.refusal("run", {"train.init_from": "absent"})
    assert "not checked" in lab.train("plan", {"train.init_from": "absent"}, "--dry-run").result.stderr
    save_file(
        {name: values + 1 for name, values in source.weights().items()}, source.checkpoint() / "model.safetensors"
    )
    assert "is damaged" in lab.refusal("run", ATTENTION | {"train.init_from": str(source.checkpoint())})
    assert "train.init_from is not" in lab.train("run", STILL | {"train.init_fresh": "*"}).result.stderr


def test_the_starting_weights_are_validated(lab, source):
    run = lab.train("run", ATTENTION | {"train.init_from": "source", "train.steps": 2})
    loss = source.column("val_loss")[-1]
    assert [line.get("initial_val_loss") for line in run.metrics] == [loss, None]
    assert f"step 0: validation loss {loss:.4f}" in run.result.stderr
    assert source.column("initial_val_loss") == []


def test_a_resume_needs_no_source_and_starts_nothing_afresh(lab, source):
    whole = lab.train("whole", SWAP)
    lab.train("parts", SWAP, "--stop-after", 2)
    shutil.rmtree(source.path)
    assert "train.init_fresh: was" in lab.refusal("parts", SWAP | {"train.init_fresh": "*"})
    assert "--set train.init_fresh=null" in lab.refusal("parts", SWAP | {"optimizer.lr": 1})
    assert lab.train("parts", SWAP).bits == whole.bits


@needs_mpi
def test_every_rank_starts_from_the_same_weights(lab, source):
    settings = SWAP | STILL | {"train.precision": "bf16"}
    np.testing.assert_equal(lab.train("two", settings, ranks=2).weights(), lab.train("one", settings).weights())


def test_a_study_checks_every_arm_before_it_trains(lab, source):
    def study(globs, code):
        base = {"extends": "lab.json", "model": {"layout": ["attention"], "n_layers": 4}}
        base["train"] = {"init_from": "source", "steps": 2}
        (lab.folder / "kept.json").write_text(json.dumps(base))
        swap = {"extends": "kept.json", "model": {"layout": ["attention", "kda"]}, "train": {"init_fresh": globs}}
        (lab.folder / "swap.json").write_text(json.dumps(swap))
        arms = {"arms": ["kept.json", "swap.json"], "seeds": [0], "budget": "equal_tokens", "match_parameters": False}
        (lab.folder / "study.json").write_text(json.dumps(arms))
        return lab.trainer("study", "--config", "study.json", "--out", "study", cwd=lab.folder, code=code)

    assert "model.layers.@(1|3).mixer.*" in study([], code=2).stderr
    assert not list(lab.folder.glob("study/**/metrics.jsonl"))
    study(SWAP["train.init_fresh"], code=0)
    first_lines = [path.read_text().split("\n")[0] for path in sorted(lab.folder.glob("study/*/*/metrics.jsonl"))]
    kept, swapped = (json.loads(line)["initial_val_loss"] for line in first_lines)
    assert kept == source.column("val_loss")[-1] != swapped
