"""An imported model takes text as transformers and lm-eval give it, and can be trained on."""

import json
import shutil

import pytest
import sentencepiece
import torch
from byte_level import BEGIN, END, tiny
from data_support import TOKENIZER, documents

from pretrained import assert_same_weights, edit_json, random_model

PROMPT = "The cat sat on the"


def save_with_tokenizer(transformers, folder, family):
    """Its vocabulary is padded. Only Llama 3's tokenizer adds BOS."""
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=tiny(family), bos_token=BEGIN, eos_token=END)
    ids = {"bos_token_id": tokenizer.bos_token_id, "eos_token_id": tokenizer.eos_token_id}
    model = random_model(transformers, "llama", vocab_size=len(tokenizer) + 5, **ids)
    model.lm_head.weight[len(tokenizer) :] = 0
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return model, tokenizer


@pytest.mark.parametrize("family", ["smollm2", "llama3"])
def test_generate_eval_and_export_keep_its_conventions(trainer, transformers, tmp_path, family):
    model, tokenizer = save_with_tokenizer(transformers, tmp_path / "hf", family)
    prompt = torch.tensor([tokenizer.encode(PROMPT)])
    assert (prompt[0, 0] == tokenizer.bos_token_id) == (family == "llama3")
    made = model.generate(prompt, max_new_tokens=9, do_sample=False)[0, prompt.shape[1] :].tolist()
    stops = [tokenizer.eos_token_id, next(token for token in reversed(made) if made.index(token) > 2)]
    edit_json(tmp_path / "hf/generation_config.json", {"eos_token_id": stops})
    trainer("import", "hf", "--out=ckpt", cwd=tmp_path)
    settings = "--checkpoint=ckpt", "--set=train.device=cpu", "--set=train.precision=fp32"
    text = trainer("generate", *settings, "--prompt", PROMPT, "--temperature=0", cwd=tmp_path).stdout
    assert text == tokenizer.decode(made[: made.index(stops[1])])

    (tmp_path / "lambada_openai.jsonl").write_text(json.dumps({"text": f"{PROMPT} mat"}) + "\n")
    for flags, bos in [([], family == "llama3"), (["--bos"], True), (["--no-bos"], False)]:
        trainer("eval", *settings, "--data=.", "--samples=samples", *flags, cwd=tmp_path)
        start, whole = (tokenizer.encode(text, add_special_tokens=False) for text in (PROMPT, f"{PROMPT} mat"))
        ids = torch.tensor([tokenizer.bos_token_id] * bos + whole)
        scores = model(ids[None, :-1]).logits[0].log_softmax(-1).gather(1, ids[1:, None])
        expected = scores[len(start) - len(whole) :].sum().item()
        assert json.loads((tmp_path / "samples").read_text())["log_likelihoods"] == [pytest.approx(expected, abs=1e-4)]

    for flags in ([], ["--native"]):
        trainer("export", "--checkpoint=ckpt", "--out=back", "--overwrite", *flags, cwd=tmp_path)
        back = transformers.AutoTokenizer.from_pretrained(tmp_path / "back", trust_remote_code=True)
        assert back.encode(PROMPT) == prompt[0].tolist()
        assert json.loads((tmp_path / "back/generation_config.json").read_text())["eos_token_id"] == stops


@pytest.mark.parametrize("family", ["smollm2", "llama3"])
def test_a_tokenizer_from_elsewhere_decides_on_bos(trainer, transformers, tmp_path, family):
    model, _ = save_with_tokenizer(transformers, tmp_path / "base", family)
    model.save_pretrained(tmp_path / "tuned")
    for tokenizer in ("base", "base/tokenizer.json", "ckpt"):
        trainer("import", "tuned", "--out=ckpt", "--overwrite", "--tokenizer", tokenizer, cwd=tmp_path)
        assert json.loads((tmp_path / "ckpt/import.json").read_text())["add_bos"] == (family == "llama3")


def test_our_tokenizer_saved_without_bos_comes_back_so(trainer, transformers, little_run, tmp_path):
    trainer("export", "--checkpoint", little_run, "--out", folder := tmp_path / "hf")
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=True, add_bos_token=False)
    tokenizer.save_pretrained(folder)
    trainer("import", folder, "--out", tmp_path / "ckpt")
    assert json.loads((tmp_path / "ckpt/import.json").read_text())["add_bos"] is False


def test_a_config_extends_it_and_a_run_starts_from_it(trainer, transformers, tmp_path):
    save_with_tokenizer(transformers, tmp_path / "hf", "smollm2")
    trainer("import", "hf", "--out=ckpt", cwd=tmp_path)
    (tmp_path / "text.txt").write_text(f"{PROMPT} mat.\n" * 20)
    trainer("prepare", "text.txt", "--tokenizer=hf", "--val-tokens=0", "--out=data", cwd=tmp_path)
    train = {"init_from": "ckpt", "steps": 1, "batch_tokens": 96, "device": "cpu", "precision": "fp32"}
    config = {"extends": "ckpt/config.json", "data": {"train": "data/train_*.bin"}, "optimizer": {"lr": 0}}
    (tmp_path / "more.json").write_text(json.dumps(config | {"train": train}))
    trainer("--config=more.json", "--out=run", cwd=tmp_path)
    end = tmp_path / "run/checkpoints/step_00000001"
    assert_same_weights(end, tmp_path / "ckpt")
    assert (end / "tokenizer.json").read_bytes() == (tmp_path / "hf/tokenizer.json").read_bytes()

    (tmp_path / "hf/checkpoints").mkdir()  # As a fine-tuning may leave one.
    trainer("--config=more.json", "--out=direct", "--set=train.init_from=hf", cwd=tmp_path)
    assert_same_weights(tmp_path / "direct/checkpoints/step_00000001", end)
    for mistake, advice in [
        (["generate", "--checkpoint=hf"], "trainer import hf --out"),
        (["import", "ckpt", "--out=new"], "needs no import"),
        (["import", "run", "--out=new"], "needs no import"),
        (["--config=more.json", "--out=new", "--branch-from=ckpt"], "no training to continue"),
        (["--config=more.json", "--out=new", "--set=train.init_from=hf/model.safetensors"], "the model's folder"),
    ]:
        assert advice in trainer(*mistake, cwd=tmp_path, code=2).stderr


@pytest.mark.parametrize("which", ["the sample", pytest.param("Llama 2's", marks=pytest.mark.slow)])
def test_sentencepiece_goes_to_a_tokenizer_json_and_back(request, trainer, transformers, tmp_path, which):
    file = TOKENIZER if which == "the sample" else request.getfixturevalue("public_data") / "tokenizer/tokenizer.model"
    plain = sentencepiece.SentencePieceProcessor(model_file=str(file))
    texts = [*documents(30), *(f"a{' ' * count}b\n{' ' * count}" for count in range(40))]
    random_model(transformers, "llama, tied", vocab_size=len(plain)).save_pretrained(tmp_path / "hf")
    trainer("import", "hf", "--out=ckpt", "--tokenizer", file, cwd=tmp_path)
    trainer("export", "--checkpoint=ckpt", "--out=native", "--native", cwd=tmp_path)
    ours = transformers.AutoTokenizer.from_pretrained(tmp_path / "native")
    assert ours(texts).input_ids == plain.encode(texts, add_bos=True)

    (tmp_path / "alone").mkdir()
    shutil.copy(file, tmp_path / "alone")
    for tokenizer in (ours, transformers.LlamaTokenizerFast.from_pretrained(tmp_path / "alone", legacy=False)):
        tokenizer.backend_tokenizer.save(str(tmp_path / "hf/tokenizer.json"))
        trainer("import", "hf", "--out=again", "--overwrite", cwd=tmp_path)
        back = sentencepiece.SentencePieceProcessor(model_file=str(tmp_path / "again/tokenizer.model"))
        # transformers 5 ranks Llama 2's runs of spaces otherwise than SentencePiece does, and its file is what counts.
        assert back.encode(texts) == tokenizer(texts, add_special_tokens=False).input_ids
        assert (back.unk_id(), back.bos_id(), back.eos_id()) == (plain.unk_id(), plain.bos_id(), plain.eos_id())

    # SentencePiece would make the merge that this one lacks.
    model = json.loads((tmp_path / "hf/tokenizer.json").read_text())["model"]
    edit_json(tmp_path / "hf/tokenizer.json", {"model": model | {"merges": model["merges"][1:]}})
    assert "gets no tokenizer" in trainer("import", "hf", "--out=again", "--overwrite", cwd=tmp_path).stderr


def test_a_tokenizer_that_we_cannot_use_is_left_out_or_replaced(trainer, transformers, tmp_path):
    save_with_tokenizer(transformers, tmp_path / "hf", "llama3")
    edit_json(tmp_path / "hf/tokenizer.json", {"normalizer": {"type": "Lowercase"}})
    warning = trainer("import", "hf", "--out=ckpt", cwd=tmp_path).stderr
    assert "gets no tokenizer" in warning
    assert "Lowercase" in warning
    assert "imported without one" in trainer("generate", "--checkpoint=ckpt", cwd=tmp_path, code=2).stderr
    assert "Lowercase" in trainer("import", "hf", "--out=new", "--tokenizer=hf", cwd=tmp_path, code=2).stderr
    trainer("import", "hf", "--out=ckpt", "--overwrite", "--tokenizer", TOKENIZER, cwd=tmp_path)
    assert (tmp_path / "ckpt/tokenizer.model").read_bytes() == TOKENIZER.read_bytes()
