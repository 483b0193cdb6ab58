"""Where train.mask_documents finds its token, and what it then tells the user."""

import json

from training_lab import Lab

MASKED = {"train.mask_documents": True}


def test_auto_is_the_token_that_prepare_wrote(trainer, little_run, tmp_path):
    folder = little_run.parent
    token = json.loads((folder / "data/manifest.json").read_text())["tokenizer"]["bos_id"]

    def losses(name, *settings):
        sets = [f"--set={setting}" for setting in ("train.steps=3", *settings)]
        trainer("--config=config.json", "--out", tmp_path / name, *sets, cwd=folder)
        return [json.loads(line)["loss"] for line in (tmp_path / name / "metrics.jsonl").read_text().splitlines()]

    auto = losses("auto", "train.mask_documents=true")
    assert auto == losses("given", "train.mask_documents=true", f"data.document_token={token}")
    assert json.loads((tmp_path / "auto/config.json").read_text())["data"]["document_token"] == token
    assert auto == losses("auto", "train.mask_documents=true")
    changed = ["--set=train.steps=3", "--set=train.mask_documents=true", "--set=data.document_token=300"]
    refusal = trainer("--config=config.json", "--out", tmp_path / "auto", *changed, cwd=folder, code=2)
    assert "data.document_token" in refusal.stderr
    assert auto != losses("unmasked")
    assert trainer("generate", "--checkpoint", tmp_path / "auto", "--prompt=The", "--max-tokens=4").stdout


def test_shards_of_another_program_need_the_token(trainer, tmp_path):
    lab = Lab(trainer, tmp_path)
    assert "set data.document_token" in lab.refusal("run", MASKED)
    absent = lab.train("run", MASKED | {"model.vocab_size": 70, "data.document_token": 69})
    assert "data.document_token is 69, which is not among" in absent.result.stderr


def test_a_masked_run_of_new_layers_resumes_bit_for_bit(trainer, tmp_path):
    settings = MASKED | {
        "data.document_token": 5,
        "model.ffn_width": 0,
        "model.layout": ["local", "gated_deltanet"],
        "model.variants.local": {"kind": "attention", "heads": 2, "kv_heads": 1, "window": 4, "input_conv": 3},
        "model.gated_deltanet": {"heads": 1, "head_dim": 8, "value_heads": 2, "value_dim": 6},
    }
    lab = Lab(trainer, tmp_path)
    whole = lab.train("whole", settings)
    assert whole.column("loss")[-1] < whole.column("loss")[0]
    assert not [name for name in whole.weights() if "mlp" in name]
    lab.train("resumed", settings, "--stop-after", 4)
    assert lab.train("resumed", settings).bits == whole.bits


def test_a_summary_names_a_variant_that_no_layer_uses(trainer):
    variant = ["--config=tiny", "--dry-run", "--set=model.variants.local.kind=attention"]
    assert "no layer uses the variant local" in trainer(*variant).stdout
    assert "no layer uses" not in trainer(*variant, "--set=model.layout=local").stdout


def test_flop_counts_say_which_pairs_they_count(trainer, isoflop):
    def arm(*settings):
        sets = [f"--set={setting}" for setting in settings]
        return json.loads(isoflop("attention", "--reference=attention", "--json", *sets).stdout)["arms"][0]

    full, windowed, masked = arm(), arm("model.attention.window=512"), arm("train.mask_documents=true")
    assert "counted" not in full
    # A query has 1,024 keys on average without the window, and 448 with it.
    assert full["flops_per_token"] - windowed["flops_per_token"] == 24 * 3 * 4 * 768 * (1024 - 448)
    assert "only the pairs inside it" in windowed["counted"]
    assert masked["flops_per_token"] == full["flops_per_token"]
    assert "pairs across documents count" in masked["counted"]
    study = trainer("study", "--config=studies/web_2k", "--dry-run", "--set=train.mask_documents=true")
    assert "pairs across documents count" in study.stdout
