"""`trainer export`, as transformers loads it."""

import json
import subprocess

import pytest
import sentencepiece
import torch
import torch.nn.functional as F

from agreement import (
    DOCUMENT_TOKEN,
    FP32_TOLERANCE,
    documents_at,
    every_option,
    model_with,
    random_inputs,
    relative_error,
    run_probe,
)
from exports import every_mixer, export_weights

LAYOUTS = ["attention", "kda_hybrid", "kda_linsimp_web", "kda_linsimp", "attention_linsimp", "attention_winsimp"]
LAYOUTS += ["attention_modern", "gated_deltanet_hybrid", "kda_hybrid_nope"]
VOCABULARY = {"vocab_size": 320}
OPTIONS = {
    "every option": every_option(),
    "mamba2": model_with(["mamba2"], mamba2={"groups": 2, "input_conv": 2}),
    "full windows, no ffn": model_with(winsimp={"key_window": "full", "anchor_window": "full"}, ffn_width=0),
}


@pytest.fixture(scope="module")
def load(transformers):
    return lambda kind, folder: getattr(transformers, kind).from_pretrained(folder, trust_remote_code=True)


def shipped_layout(root, name):
    """Its layers and their options, at the small model's sizes."""
    lines = (root / "configs" / f"{name}.json").read_text().splitlines()
    model = json.loads("".join(line for line in lines if not line.startswith("//")))["model"]
    return model_with(**{key: value for key, value in model.items() if key != "ffn_width"})


@pytest.fixture
def export(trainer, little_run, load, tmp_path):
    """Exports a model with the given weights to tmp_path / "hf", and loads it."""

    def exported(model, weights, *settings):
        export_weights(trainer, little_run, tmp_path, model, weights, *settings)
        return load("AutoModelForCausalLM", tmp_path / "hf").requires_grad_(False)

    return exported


@pytest.mark.parametrize("name", [*LAYOUTS, *OPTIONS])
def test_logits_match_the_probe(trainer, root, export, tmp_path, record_property, name):
    model = (shipped_layout(root, name) if name in LAYOUTS else OPTIONS[name]) | VOCABULARY
    # The shipped window is 512.
    weights, tokens = random_inputs(model, 2, 600 if name == "attention_modern" else 45)
    expected = run_probe(trainer, tmp_path, model, weights, tokens, device="cpu", precision="fp32")["logits"]
    error = relative_error(export(model, weights)(tokens[:, :-1].long()).logits, expected)
    assert error <= FP32_TOLERANCE
    record_property("error", error)


@pytest.mark.parametrize("setting", ["auto", DOCUMENT_TOKEN])
def test_a_masked_run_stays_masked(trainer, export, load, tmp_path, setting):
    model = every_option() | VOCABULARY
    weights, tokens = random_inputs(model, 2, 45, edit=documents_at([[0, 1, 16, 44], [30]]))
    exported = export(model, weights, "--set=train.mask_documents=true", f"--set=data.document_token={setting}")
    token = exported.config.bos_token_id if setting == "auto" else setting
    tokens[tokens == DOCUMENT_TOKEN] = token
    expected = run_probe(trainer, tmp_path, model, weights, tokens, token, device="cpu", precision="fp32")["logits"]

    ids = tokens[:, :-1].long()
    logits = exported(ids).logits
    assert relative_error(logits, expected) <= FP32_TOLERANCE
    assert torch.equal(exported(inputs_embeds=exported.get_input_embeddings()(ids)).logits, logits)
    padded = exported(F.pad(ids, (3, 0), value=token), attention_mask=F.pad(torch.ones_like(ids), (3, 0))).logits
    assert relative_error(padded[:, 3:], expected) <= FP32_TOLERANCE
    exported.save_pretrained(tmp_path / "saved")
    assert torch.equal(load("AutoModelForCausalLM", tmp_path / "saved")(ids).logits, logits)


def test_it_runs_in_bf16(export):
    model = every_option() | VOCABULARY
    weights, tokens = random_inputs(model, 2, 45)
    exported = export(model, weights)
    expected = exported(tokens.long()).logits
    assert relative_error(exported.to(torch.bfloat16)(tokens.long()).logits, expected) < 0.1


@pytest.fixture(scope="module")
def exported(trainer, little_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    trainer("export", "--checkpoint", little_run, "--out", folder)
    return folder


def test_the_tokenizer_gives_the_same_ids(load, exported, tmp_path):
    plain = sentencepiece.SentencePieceProcessor(model_file=str(exported / "tokenizer.model"))
    load("AutoTokenizer", exported).save_pretrained(tmp_path)
    for tokenizer in (load("AutoTokenizer", exported), load("AutoTokenizer", tmp_path)):
        for text in ["", " ", "  The  fox\n\n\tjumps ", "naïve 🦙 猫", "a <s> b </s> <unk> <0x0A>"]:
            ids, marks = (
                tokenizer(text, split_special_tokens="<s>" in text, return_special_tokens_mask=True)[key]
                for key in ("input_ids", "special_tokens_mask")
            )
            assert ids == [plain.bos_id(), *plain.encode(text)]
            assert marks == [1] + [0] * len(ids[1:])
            assert tokenizer.decode(ids, skip_special_tokens=True) == text


def test_special_tokens_can_stay_text(trainer, little_run, load, tmp_path):
    trainer("export", "--checkpoint", little_run, "--out", tmp_path / "hf", "--split-special-tokens")
    tokenizer, text = load("AutoTokenizer", tmp_path / "hf"), "a <s> b </s> <unk>"
    assert tokenizer(text).input_ids == tokenizer.sp_model.encode(text, add_bos=True)
    assert type(tokenizer)(tokenizer.vocab_file, False)("a").input_ids == tokenizer.sp_model.encode("a")


def test_it_runs_without_values_and_block_by_block(export):
    model = every_mixer()
    weights, tokens = random_inputs(model, 2, 9)
    exported, ids = export(model, weights), tokens.long()
    states = exported(ids, output_hidden_states=True).hidden_states
    for block, before, after in zip(exported.model.layers[:-1], states, states[1:], strict=False):
        assert torch.equal(block(before), after)
        assert block.mixer(before).shape == before.shape
    for mask in (None, torch.ones_like(ids)):
        inputs = ids.to("meta"), None if mask is None else mask.to("meta")
        assert exported.to("meta")(*inputs).logits.shape == (*ids.shape, 320)


@pytest.mark.slow
def test_torch_export_takes_no_short_cut_of_its_example(export):
    model = every_mixer()
    weights, tokens = random_inputs(model, 2, 9)
    exported = export(model, weights, "--set=train.mask_documents=true")
    ids, mask = tokens.long().clamp(min=10), torch.ones_like(tokens)
    options = {"use_cache": False, "return_dict": False}
    program = torch.export.export(exported, (ids, mask), options).module()
    ids[0, 4], mask[1, :3] = exported.config.document_token, 0
    assert relative_error(program(ids, mask, **options)[0], exported(ids, mask).logits) <= FP32_TOLERANCE


def test_generate_matches_ours_in_a_padded_batch(trainer, little_run, load, exported):
    tokenizer, model = load("AutoTokenizer", exported), load("AutoModelForCausalLM", exported)
    prompts = ["The quick brown fox jumps over", "The"]
    ids = model.generate(**tokenizer(prompts, return_tensors="pt", padding=True), max_new_tokens=60, do_sample=False)
    for prompt, text in zip(prompts, tokenizer.batch_decode(ids, skip_special_tokens=True), strict=True):
        assert (
            text
            == prompt + trainer("generate", "--checkpoint", little_run, "--prompt", prompt, "--temperature=0").stdout
        )


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_export_of_each_version_loads_and_can_be_replaced(trainer, root, load, tmp_path, version):
    """The first sample holds a checkpoint, `run`, and each the export that was made of it, `hf`."""
    for sample, part in ((1, "run"), (version, "hf")):
        archive = root / f"tests/formats/export_v{sample}.tar.gz"
        subprocess.run(["tar", "--no-same-owner", "-xf", archive, part], cwd=tmp_path, check=True)
    ids = load("AutoTokenizer", tmp_path / "hf")("The quick brown fox", return_tensors="pt").input_ids
    old = load("AutoModelForCausalLM", tmp_path / "hf")
    expected = old(ids).logits.clone()
    trainer("export", "--checkpoint=run", "--out=hf", "--overwrite", cwd=tmp_path)
    new = load("AutoModelForCausalLM", tmp_path / "hf")
    assert (old.config.facet_export_version, new.config.facet_export_version) == (version, 3)
    assert relative_error(new(ids).logits, expected) <= FP32_TOLERANCE


def test_nothing_is_overwritten_by_accident(trainer, little_run, exported):
    export = "export", "--checkpoint", little_run, "--out"
    assert "--overwrite" in trainer(*export, exported, code=2).stderr
    for other in (little_run, little_run / "checkpoints", little_run.parent / "data"):
        assert "holds other files" in trainer(*export, other, "--overwrite", code=2).stderr

    # The new weights cannot be written, so the export that was there stays.
    before = {file.name: file.read_bytes() for file in exported.iterdir()}
    (exported / "model.safetensors.partial").mkdir()
    (exported / "modeling_facet.py").write_bytes(edited := before["modeling_facet.py"] + b"# Mine\n")
    assert "cannot write" in trainer(*export, exported, "--overwrite", code=1).stderr
    (exported / "model.safetensors.partial").rmdir()
    assert {file.name: file.read_bytes() for file in exported.iterdir()} == before | {"modeling_facet.py": edited}

    (exported / "added_tokens.json").write_text('{"<old>": 300}')
    trainer(*export, exported, "--overwrite")
    assert {file.name: file.read_bytes() for file in exported.iterdir()} == before
