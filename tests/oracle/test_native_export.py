"""`trainer export --native` of Facet's own layouts. test_import.py takes transformers' models there and back."""

import json

import pytest
import sentencepiece
from data_support import TOKENIZER, documents
from safetensors.torch import save_file

import oracle
from agreement import model_with
from pretrained import assert_same_logits, class_of, logits_of, probed_logits

LOCAL = {"local": {"kind": "attention", "window": 9}}
GATED = {"qk_norm": True, "gate": "channel"}


@pytest.fixture
def checkpoint_of(trainer, tmp_path):
    """By way of the least that import takes as one of our exports."""

    def make(model, *flags):
        (tmp_path / "hf").mkdir()
        (tmp_path / "hf/config.json").write_text(json.dumps({"model_type": "facet", "facet": model}))
        save_file(oracle.random_weights(model, 0), tmp_path / "hf/model.safetensors")
        trainer("import", tmp_path / "hf", "--out", tmp_path / "ckpt", *flags)
        return tmp_path / "ckpt"

    return make


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "family"),
    [
        (model_with(["wide"], variants={"wide": {"kind": "attention", "heads": 4}}, kda={"input_conv": 2}), "Llama"),
        (model_with(["attention"], attention={"heads": 5}), "Mistral"),
        (model_with(["local", "attention", "local"], variants=LOCAL, attention={"qk_norm": True}), "Qwen3"),
        (model_with(["attention"], attention=GATED), "Qwen3_5"),
        (model_with(["gated_deltanet"], norm_eps=1e-2), "Qwen3_5"),
        (model_with(["mamba2"], ffn_width=0, mamba2={"heads": 3}), "Mamba2"),
    ],
    ids=["a variant", "odd heads", "a window first", "no delta rule", "no attention", "tied Mamba-2"],
)
def test_a_layout_becomes_the_plainest_architecture(trainer, transformers, checkpoint_of, tmp_path, model, family):
    kind, checkpoint = class_of(transformers, family), checkpoint_of(model)
    trainer("export", "--checkpoint", checkpoint, "--out", tmp_path / "native", "--native")
    native = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "native")
    assert type(native) is kind
    assert_same_logits(logits_of(native), probed_logits(trainer, checkpoint))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (model_with(["kda", "attention"]), "model.layout has layers of kda and attention"),
        (model_with(["mamba2", "attention"]), "model.layout has layers of mamba2 and attention"),
        (model_with(["attention"], attention={"input_conv": 3}), "Llama, but model.attention.input_conv is 3"),
        (model_with(["attention"], attention={"rope_fraction": 0.5}), "model.attention.rope_fraction is 0.5"),
        (model_with(["attention"], attention=GATED | {"rope_fraction": 0}), "model.attention.rope_fraction is 0"),
        (model_with(["attention"], ffn_width=0), "model.ffn_width is 0"),
        (model_with(["attention", "local"], variants=LOCAL), "model.variants.local.window is 9"),
        (model_with(["gated_deltanet", "local"], variants=LOCAL, attention=GATED), "model.variants.local.window is 9"),
        (model_with(["gated_deltanet", "attention"]), "Qwen3.5, but model.attention.qk_norm is false"),
        (model_with(["mamba2"], mamba2={"heads": 3}), "model.ffn_width is 80"),
        (model_with(["mamba2"], ffn_width=0), "model.mamba2.heads times head_dim is 64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_option_in_the_way(trainer, checkpoint_of, tmp_path, model, words):
    result = trainer("export", "--checkpoint", checkpoint_of(model), "--out", tmp_path / "native", "--native", code=2)
    assert words in result.stderr
    assert not (tmp_path / "native").exists()


def test_either_export_replaces_the_other_and_needs_no_tokenizer(trainer, transformers, checkpoint_of, tmp_path):
    checkpoint, out = checkpoint_of(model_with(["attention"], vocab_size=2000)), tmp_path / "out"
    export = "export", "--checkpoint", checkpoint, "--out", out
    trainer(*export, "--native", "--tokenizer", TOKENIZER)
    assert "--overwrite" in trainer(*export, code=2).stderr
    assert "has no tokenizer" in trainer(*export, "--overwrite").stderr
    assert not list(out.glob("token*"))
    model = transformers.AutoModelForCausalLM.from_pretrained(out, trust_remote_code=True)
    assert_same_logits(logits_of(model), probed_logits(trainer, checkpoint))
    trainer(*export, "--native", "--overwrite")
    assert not list(out.glob("*.py"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        None,
        {"model_type": "unigram"},
        {"model_type": "unigram", "byte_fallback": True, "vocab_size": 330},
        {"model_type": "bpe", "add_dummy_prefix": False, "user_defined_symbols": "<sep>"},
    ],
    ids=["like Llama's", "unigram", "unigram with bytes", "BPE with a piece of the user's"],
)
def test_sentencepiece_needs_no_code(trainer, transformers, checkpoint_of, tmp_path, options):
    file, native = TOKENIZER, tmp_path / "native"
    if options:
        file = tmp_path / "trained.model"
        options = {"vocab_size": 90, "hard_vocab_limit": False, "minloglevel": 2, "num_threads": 1} | options
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(documents(30)), model_prefix=file.with_suffix(""), **options
        )
    checkpoint = checkpoint_of(model_with(["attention"], vocab_size=2000), "--tokenizer", file)
    trainer("export", "--checkpoint", checkpoint, "--out", native, "--native")
    assert not list(native.glob("*.py"))
    plain = sentencepiece.SentencePieceProcessor(model_file=str(file))
    tokenizer = transformers.AutoTokenizer.from_pretrained(native)
    for text in ["", " ", "  The  fox\n\n\tjumps ", "naïve 🦙 猫 ﬁ", "a<sep>b", *documents(20, seed=1)]:
        ids = tokenizer.encode(text)
        assert ids == [plain.bos_id(), *plain.encode(text)], text
        assert plain.unk_id() in ids or tokenizer.decode(ids, skip_special_tokens=True) == plain.decode(ids)
    trainer("import", native, "--out", tmp_path / "again")
    assert (tmp_path / "again/tokenizer.model").read_bytes() == file.read_bytes()
    assert json.loads((tmp_path / "again/import.json").read_text())["add_bos"]
