"""The export of a run with a tokenizer.json, as transformers loads it."""

from byte_level import BEGIN, awkward_texts, package_ids


def test_ids_and_generation_are_those_of_the_run(trainer, transformers, byte_level_run, little_run, tmp_path):
    folder = tmp_path / "hf"
    trainer("export", "--checkpoint", little_run, "--out", folder)
    trainer("export", "--checkpoint", byte_level_run, "--out", folder, "--overwrite")
    assert sorted(path.name for path in folder.glob("tok*")) == ["tokenizer.json", "tokenizer_config.json"]
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=True)
    tokenizer.save_pretrained(tmp_path / "saved")
    texts = awkward_texts(100, seed=6)
    for loaded in (tokenizer, transformers.AutoTokenizer.from_pretrained(tmp_path / "saved")):
        ids = [token for row in loaded(texts, split_special_tokens=True).input_ids for token in row]
        assert ids == package_ids(byte_level_run.parent / "bare.json", texts, BEGIN)

    model = transformers.AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
    batch = tokenizer([" The", " The naïve"], return_tensors="pt", padding=True)
    texts = tokenizer.batch_decode(model.generate(**batch, max_new_tokens=60), skip_special_tokens=True)
    assert texts == [" The naïve 🦙 runs <|endoftext|> away."] * 2
