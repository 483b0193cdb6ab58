"""`trainer import`, on folders as transformers writes them and as they are published."""

import json
import shutil
import tarfile

import pytest
import torch
from safetensors.torch import load_file, save_file

from pretrained import (
    MODELS,
    VOCABULARY,
    assert_same_logits,
    assert_same_weights,
    class_of,
    edit_json,
    edit_weights,
    logits_of,
    probed_logits,
    random_model,
    randomized,
)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "hf"


@pytest.fixture
def saved(transformers, folder):
    """Saves a model to `folder`, and returns it."""

    def save(name="llama", **changes):
        model = random_model(transformers, name, **changes)
        model.save_pretrained(folder)
        return model

    return save


@pytest.fixture
def imported(trainer, folder):
    def run():
        trainer("import", folder, "--out", folder.parent / "ckpt", "--overwrite")
        return folder.parent / "ckpt"

    return run


@pytest.fixture
def refusal(trainer, folder):
    def run():
        message = trainer("import", folder, "--out", folder.parent / "ckpt", code=2).stderr
        assert not (folder.parent / "ckpt").exists()
        return message

    return run


@pytest.mark.parametrize("name", MODELS)
def test_logits_survive_import_and_native_export(trainer, transformers, saved, imported, folder, record_property, name):
    model = saved(name)
    checkpoint, native = imported(), folder.parent / "native"
    record_property("import", assert_same_logits(probed_logits(trainer, checkpoint), logits_of(model)))

    trainer("export", "--checkpoint", checkpoint, "--out", native, "--native")
    assert {path.name for path in native.iterdir()} == {"config.json", "generation_config.json", "model.safetensors"}
    back, report = transformers.AutoModelForCausalLM.from_pretrained(native, output_loading_info=True)
    assert type(back) is type(model)
    assert not any(report.values())
    record_property("export", assert_same_logits(logits_of(back), logits_of(model)))

    trainer("import", native, "--out", folder.parent / "again")
    assert_same_weights(folder.parent / "again", checkpoint)
    assert (folder.parent / "again/config.json").read_text() == (checkpoint / "config.json").read_text()


@pytest.mark.parametrize("dtype", ["float64", "float16", "bfloat16", "float8_e4m3fn", "float8_e5m2"])
def test_every_float_type_is_read_exactly(saved, imported, folder, dtype):
    saved()
    dtype = getattr(torch, dtype)

    def converted(weights):
        weights = {name: tensor.to(dtype) for name, tensor in weights.items()}
        bits = weights["lm_head.weight"].view(torch.uint8).flatten()
        bits[:2048] = torch.arange(256).repeat_interleave(8) if dtype.itemsize > 1 else torch.arange(2048) % 256
        return weights

    edit_weights(folder, converted)
    expected = load_file(folder / "model.safetensors")["lm_head.weight"].float()
    got = load_file(imported() / "model.safetensors")["lm_head.weight"]
    torch.testing.assert_close(got, expected, rtol=0, atol=0, equal_nan=True)


def test_shards_behind_the_links_of_a_cache(trainer, transformers, imported, refusal, folder):
    model, blobs = random_model(transformers, "qwen3"), folder.parent / "blobs"
    model.save_pretrained(blobs, max_shard_size="40KB")
    folder.mkdir()
    for number, path in enumerate(sorted(blobs.iterdir())):
        path.rename(blobs / str(number))
        (folder / path.name).symlink_to(f"../blobs/{number}")
    shards = sorted(folder.glob("model-*"))
    assert len(shards) > 3
    assert_same_logits(probed_logits(trainer, imported()), logits_of(model))

    shutil.rmtree(folder.parent / "ckpt")
    shards[1].write_bytes(shards[1].read_bytes()[:-1])
    assert "truncated" in refusal()
    shards[1].write_text("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 5\n")
    assert "LFS" in refusal()
    shards[1].resolve().unlink()
    assert shards[1].name in refusal()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["llama", "mistral", "qwen3", "qwen3.5", "mamba2"])
def test_a_missing_key_means_what_it_does_to_transformers(trainer, transformers, saved, imported, folder, name):
    sizes = {
        "llama": {"num_key_value_heads": 4},
        "mistral": {"num_attention_heads": 8, "num_key_value_heads": 8},
        "qwen3": {"head_dim": 128, "tie_word_embeddings": False, "num_attention_heads": 32, "num_key_value_heads": 32},
        "qwen3.5": {"num_hidden_layers": 4, "layer_types": None, "num_key_value_heads": 4, "linear_conv_kernel_dim": 4},
        "mamba2": {"hidden_size": 32, "num_heads": 1, "head_dim": 64, "state_size": 128, "conv_kernel": 4},
    }[name]
    saved(name, **sizes)
    needed = {"model_type", "vocab_size", "hidden_size", "intermediate_size", "num_hidden_layers", "num_heads"}
    needed |= {"num_attention_heads", "n_groups", "chunk_size"}
    if name == "qwen3.5":
        needed |= {key for key in MODELS[name][1] if "head" in key or "eps" in key}
    edit_json(folder / "config.json", {}, without=json.loads((folder / "config.json").read_text()).keys() - needed)
    expected = logits_of(transformers.AutoModelForCausalLM.from_pretrained(folder))
    assert_same_logits(probed_logits(trainer, imported()), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("llama", {"rope_theta": 500, "rope_scaling": None, "torch_dtype": "float32", "head_dim": None}),
        ("llama", {"rope_parameters": {"rope_type": "default", "rope_theta": 500.0}, "note": 'NaN "Infinity\\'}),
        ("qwen3", {"rope_theta": 500}),
        ("mamba2", {"time_step_limit": [0.0, float("inf")]}),
        ("mamba2", {"time_step_limit": [0.0, {"__float__": "Infinity"}]}),
    ],
)
def test_the_spellings_of_both_major_versions(trainer, saved, imported, folder, name, changes):
    model = saved(name)
    edit_json(folder / "config.json", changes, without=["rope_parameters", "rope_theta", "layer_types"])
    assert_same_logits(probed_logits(trainer, imported()), logits_of(model))


def test_the_text_model_is_taken_from_beside_a_vision_tower(trainer, transformers, imported, folder):
    class_of(transformers, "Qwen3_5")
    text = MODELS["qwen3.5"][1] | {"vocab_size": VOCABULARY, "tie_word_embeddings": True}
    vision = {"depth": 1, "hidden_size": 8, "intermediate_size": 8, "num_heads": 1, "out_hidden_size": 48}
    config = transformers.Qwen3_5Config(text_config=text, vision_config=vision, tie_word_embeddings=True)
    model = randomized(transformers.Qwen3_5ForConditionalGeneration(config))
    model.save_pretrained(folder)
    edit_weights(folder, lambda weights: weights | {"mtp.fc.weight": torch.ones(2)})
    assert_same_logits(probed_logits(trainer, imported()), logits_of(model))


EMBEDDING = "model.embed_tokens.weight"


@pytest.mark.parametrize(
    "edit",
    [
        lambda w: w | {"lm_head.weight": w[EMBEDDING].clone()},
        lambda w: {name.replace(EMBEDDING, "lm_head.weight"): tensor for name, tensor in w.items()},
        lambda w: {name.removeprefix("model."): tensor for name, tensor in w.items()},
        lambda w: w | {"model.layers.0.self_attn.rotary_emb.inv_freq": torch.ones(8)},
    ],
    ids=["both names", "the head's name", "no head", "inv_freq"],
)
def test_ways_to_store_a_tied_model(trainer, saved, imported, folder, edit):
    model = saved("llama, tied")
    edit_weights(folder, edit)
    checkpoint = imported()
    assert "lm_head.weight" not in load_file(checkpoint / "model.safetensors")
    assert_same_logits(probed_logits(trainer, checkpoint), logits_of(model))


def test_a_head_that_differs_is_kept_whatever_the_config_says(trainer, saved, imported, folder):
    model = saved()
    edit_json(folder / "config.json", {"tie_word_embeddings": True})
    assert_same_logits(probed_logits(trainer, imported()), logits_of(model))


REFUSED = {
    "llama": [
        ({"model_type": "gpt2"}, "model_type"),
        ({"model_type": "mixtral", "num_local_experts": 8}, "num_local_experts"),
        ({"model_type": "qwen3_5_moe", "text_config": {"num_experts": 8}}, "text_config.num_experts"),
        ({"quantization_config": {"quant_method": "fp8"}}, "quantization_config"),
        ({"attention_bias": True}, "attention_bias"),
        ({"mlp_bias": True}, "mlp_bias"),
        ({"hidden_act": "gelu"}, "hidden_act"),
        ({"rope_scaling": {"type": "linear", "factor": 2}}, "rope_scaling.type"),
        ({"rope_scaling": {"rope_type": "llama3"}}, "rope_scaling.rope_type"),
        ({"rope_parameters": {"rope_type": "yarn"}}, "rope_parameters.rope_type"),
        ({"rope_parameters": {"full_attention": {"rope_theta": 5}}}, "rope_parameters"),
        ({"partial_rotary_factor": 0.5}, "partial_rotary_factor"),
        ({"layer_types": ["full_attention", "chunked_attention"]}, "layer_types"),
        ({"layer_types": ["full_attention"]}, "layer_types"),
        ({"num_key_value_heads": 3}, "num_key_value_heads"),
        ({"num_attention_heads": 0}, "num_attention_heads"),
        ({"num_hidden_layers": 2**63}, "num_hidden_layers"),
        ({"rms_norm_eps": "small"}, "rms_norm_eps"),
        ({"vocab_size": -1}, "vocab_size"),
    ],
    "qwen3.5": [({"rope_parameters": {"partial_rotary_factor": 0.24}}, "partial_rotary_factor")],
    "mamba2": [
        ({"use_bias": True}, "use_bias"),
        ({"use_conv_bias": False}, "use_conv_bias"),
        ({"time_step_limit": [0.0, 0.1]}, "time_step_limit"),
    ],
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_we_lack_is_refused_by_its_key(saved, refusal, folder, name):
    saved(name)
    config = json.loads((folder / "config.json").read_text())
    for changes, key in REFUSED[name]:
        (folder / "config.json").write_text(json.dumps(config | changes))
        assert f"config.json: {key} is " in refusal()


def test_tensors_that_do_not_fit_the_config_are_named(saved, refusal, folder):
    saved()
    weights = {name: tensor.clone() for name, tensor in load_file(folder / "model.safetensors").items()}
    name = "model.layers.1.self_attn.k_proj.weight"
    for changes, words in [
        ({name.replace("weight", "bias"): torch.ones(24)}, "k_proj.bias, for which"),
        ({name: None}, f"has no tensor {name}"),
        ({name: torch.ones(2, 2)}, f"{name} is [2, 2]"),
        ({name: weights[name].char()}, f"{name} is I8"),
    ]:
        save_file({n: t for n, t in (weights | changes).items() if t is not None}, folder / "model.safetensors")
        assert words in refusal()


def test_a_folder_that_is_no_model_gets_advice(saved, refusal, folder):
    assert "is not a folder" in refusal()
    saved()
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    assert "save_pretrained" in refusal()
    (folder / "model.safetensors.index.json").write_text('{"weight_map": {"a": "../b"}}')
    assert "no file of that folder" in refusal()
    (folder / "config.json").write_text('{"model_type": ')
    assert "config.json is not valid JSON" in refusal()
    (folder / "config.json").rename(folder / "adapter_config.json")
    assert "merge it" in refusal()


def test_nothing_is_overwritten_by_accident(trainer, saved, imported, folder, little_run):
    saved()
    checkpoint = imported()
    assert "--overwrite" in trainer("import", folder, "--out", checkpoint, code=2).stderr
    for other in (folder, little_run, next((little_run / "checkpoints").glob("step_*"))):
        assert "holds other files" in trainer("import", folder, "--out", other, "--overwrite", code=2).stderr
    (checkpoint / "mine.json").write_text("{}")
    assert (imported() / "mine.json").exists()

    # As a killed import leaves it.
    killed = folder.parent / "killed"
    shutil.copytree(checkpoint, killed / "importing")
    trainer("import", folder, "--out", killed)
    assert json.loads(trainer("inspect", killed, "--json").stdout)["imported"]["model_type"] == "llama"
    assert not (killed / "importing").exists()


def test_our_export_comes_back(trainer, transformers, little_run, imported, folder):
    trainer("export", "--checkpoint", little_run, "--out", folder, "--set=train.mask_documents=true")
    checkpoint, source = imported(), max((little_run / "checkpoints").glob("step_*"))
    assert_same_weights(checkpoint, source)
    ours, theirs = (json.loads((path / "config.json").read_text()) for path in (checkpoint, source))
    assert ours["model"] == theirs["model"]
    assert (ours["train"]["context"], ours["train"]["mask_documents"], ours["data"]["document_token"]) == (64, True, 1)
    assert (checkpoint / "tokenizer.model").read_bytes() == (source / "tokenizer.model").read_bytes()

    model = transformers.AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
    model.resize_token_embeddings(333, mean_resizing=False)
    model.save_pretrained(folder)
    assert_same_logits(probed_logits(trainer, imported()), logits_of(model))

    edit_json(folder / "config.json", {"facet_export_version": 1000})
    assert "newer Facet" in trainer("import", folder, "--out", folder.parent / "new", code=2).stderr


def test_an_export_of_version_1_comes_back(trainer, root, imported, tmp_path):
    with tarfile.open(root / "tests/formats/export_v1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert_same_weights(imported(), tmp_path / "run")
    generate = "generate", "--prompt=The", "--temperature=0", "--max-tokens=8", "--checkpoint"
    assert trainer(*generate, tmp_path / "ckpt").stdout == trainer(*generate, tmp_path / "run").stdout


def test_an_import_of_version_1_opens(trainer, root):
    sample = root / "tests/formats/import_v1"
    assert json.loads(trainer("inspect", sample, "--json").stdout)["imported"]["model_type"] == "llama"
    assert "imported from" in trainer("inspect", sample).stdout
