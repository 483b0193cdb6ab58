"""Ordinary calls of transformers and PEFT. Each runs on our export, and on a tiny Llama as its control."""

import copy
import json
import os
import pickle
import shutil
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file

import oracle
from agreement import model_with, relative_error
from exports import assert_close, every_mixer, export_weights, random_ids

PROMPTS = ["The quick brown fox jumps over the", "far away"]
GREEDY = {"max_new_tokens": 6, "min_new_tokens": 6, "do_sample": False}
WITH_LOGITS = {"return_dict_in_generate": True, "output_logits": True}
TURNS = "{{ bos_token }}{% for m in messages %}<|turn|>{{ m.content }}{{ eos_token }}{% endfor %}"


@pytest.fixture(scope="module")
def folders(trainer, little_run, transformers, tmp_path_factory):
    """Ours with every mixer, untied and masked; ours with attention alone, tied; and Llama."""
    made = {}
    attention = model_with(["attention"] * 2, attention={"window": 5, "input_conv": 2}, vocab_size=320)
    for name, model, masked in (("mixers", every_mixer(), "true"), ("attention", attention, "false")):
        weights, folder = oracle.random_weights(model, 0), tmp_path_factory.mktemp(name)
        made[name] = export_weights(trainer, little_run, folder, model, weights, f"--set=train.mask_documents={masked}")

    made["llama"] = folder = tmp_path_factory.mktemp("llama")
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "num_attention_heads": 2}
    torch.manual_seed(0)
    config = transformers.LlamaConfig(vocab_size=300, tie_word_embeddings=True, initializer_range=0.1, **sizes)
    transformers.LlamaForCausalLM(config).save_pretrained(folder)
    shutil.copy(made["mixers"] / "tokenizer.model", folder)
    settings = {"tokenizer_class": "LlamaTokenizer", "add_bos_token": True, "pad_token": "</s>", "padding_side": "left"}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    return made


@pytest.fixture(params=["mixers", pytest.param("attention", marks=pytest.mark.slow), "llama"])
def folder(request, folders):
    return folders[request.param]


@pytest.fixture(scope="module")
def load(transformers):
    def loaded(folder, kind="AutoModelForCausalLM", **options):
        return getattr(transformers, kind).from_pretrained(folder, trust_remote_code=True, **options)

    return loaded


@pytest.fixture(scope="module")
def loaded_once(folders, load):
    return {folder: (load(folder), load(folder, "AutoTokenizer")) for folder in folders.values()}


@pytest.fixture
def model(folder, loaded_once):
    return copy.deepcopy(loaded_once[folder][0])


@pytest.fixture
def batch(folder, loaded_once):
    """Padded on the left."""
    return dict(loaded_once[folder][1](PROMPTS, padding=True, return_tensors="pt", return_token_type_ids=False))


def gradients(model, **inputs):
    model.zero_grad()
    model(**inputs).loss.backward()
    return torch.cat([weight.grad.flatten() for weight in model.parameters() if weight.requires_grad])


# The forward pass


def test_embeddings_go_in_and_hidden_states_come_out(model):
    ids = random_ids(2, 9)
    embeddings = model.get_input_embeddings()(ids)
    out = model(inputs_embeds=embeddings, output_hidden_states=True)
    assert torch.equal(out.logits, model(ids).logits)
    assert len(out.hidden_states) == model.config.num_hidden_layers + 1
    assert torch.equal(out.hidden_states[0], embeddings)
    assert_close(model.get_output_embeddings()(out.hidden_states[-1]), out.logits)
    with pytest.raises(ValueError, match="inputs_embeds"):
        model(ids, inputs_embeds=embeddings)


def test_tuples_and_kept_logits(model):
    ids = random_ids(2, 9)
    out = model(ids, labels=ids)
    loss, logits, cache = model(ids, labels=ids, return_dict=False)
    assert torch.equal(loss, out.loss) and torch.equal(logits, out.logits) and cache.get_seq_length() == 9
    assert len(model(ids, use_cache=False, return_dict=False)) == 1
    assert_close(model(ids, logits_to_keep=2).logits, logits[:, -2:])
    assert_close(model(ids, logits_to_keep=torch.tensor([1, 4])).logits, logits[:, [1, 4]])


def test_the_loss_is_a_mean_over_the_labels_of_the_whole_batch(model):
    ids = random_ids(2, 9)
    labels = ids.masked_fill(torch.arange(9) < 4, -100)
    out = model(ids, labels=labels)
    assert_close(out.loss, F.cross_entropy(out.logits[:, 3:-1].mT, ids[:, 4:]))
    assert_close(model(ids, labels=labels, num_items_in_batch=40).loss, out.loss / 4)


def test_padding_on_either_side_changes_nothing(model):
    ids = random_ids(2, 20)
    mask = torch.stack([torch.arange(20) >= 7, torch.arange(20) < 3]).long()
    logits = model(ids, attention_mask=mask).logits
    assert_close(logits[0, 7:], model(ids[:1, 7:]).logits[0])
    assert_close(logits[1, :3], model(ids[1:, :3]).logits[0])


def test_packed_samples_are_kept_apart(model, transformers):
    samples = [random_ids(length, seed=length) for length in (19, 1, 6)]
    packed = transformers.DataCollatorWithFlattening()([{"input_ids": ids.tolist()} for ids in samples])
    alone = torch.cat([model(ids[None]).logits for ids in samples], 1)
    assert_close(model(**packed, use_cache=False).logits, alone)
    assert relative_error(model(packed["input_ids"]).logits, alone) > 1e-2


def test_bf16_and_autocast(model, folder, load, batch):
    ids = random_ids(2, 20)
    expected, slope = model(ids).logits, gradients(model, input_ids=ids, labels=ids)
    half = load(folder, dtype=torch.bfloat16)
    assert {weight.dtype for weight in half.parameters()} == {half(ids).logits.dtype} == {torch.bfloat16}
    assert relative_error(half(ids).logits, expected) < 0.1
    assert half.generate(**batch, **GREEDY).shape[1] == batch["input_ids"].shape[1] + 6
    model.zero_grad()
    with torch.autocast("cpu", torch.bfloat16):
        out = model(ids, labels=ids)
        assert model.generate(**batch, **GREEDY).shape[1] == batch["input_ids"].shape[1] + 6
    out.loss.backward()
    assert out.logits.dtype == torch.bfloat16 and relative_error(out.logits, expected) < 0.1
    assert F.cosine_similarity(torch.cat([weight.grad.flatten() for weight in model.parameters()]), slope, 0) > 0.9


# Generation


@pytest.mark.parametrize("options", [{}, {"num_beams": 3, "num_return_sequences": 2}], ids=["greedy", "beams"])
def test_cached_generation_equals_uncached(model, batch, options):
    lengths = []
    model.get_input_embeddings().register_forward_hook(lambda _module, inputs, _out: lengths.append(inputs[0].shape[1]))
    cached = model.generate(**batch, **GREEDY, **WITH_LOGITS, **options)
    assert lengths == [batch["input_ids"].shape[1], 1, 1, 1, 1, 1]
    uncached = model.generate(**batch, **GREEDY, **WITH_LOGITS, **options, use_cache=False)
    assert torch.equal(cached.sequences, uncached.sequences)
    assert_close(torch.stack(cached.logits), torch.stack(uncached.logits))
    short = batch["input_ids"][1:, batch["attention_mask"][1] == 1]
    assert torch.equal(model.generate(short, **GREEDY, **options)[-1, -6:], cached.sequences[-1, -6:])


def test_generation_from_embeddings_and_with_hidden_states(model, batch):
    out = model.generate(**batch, **GREEDY, return_dict_in_generate=True, output_hidden_states=True)
    assert [len(states) for states in out.hidden_states] == [model.config.num_hidden_layers + 1] * 6
    assert [states[0].shape[1] for states in out.hidden_states[:2]] == [batch["input_ids"].shape[1], 1]
    embeddings = model.get_input_embeddings()(batch["input_ids"])
    ids = model.generate(inputs_embeds=embeddings, attention_mask=batch["attention_mask"], **GREEDY)
    assert torch.equal(ids, out.sequences[:, -6:])


def test_prefill_in_chunks(model):
    ids = random_ids(2, 11)
    whole, chunked = (model.generate(ids, **GREEDY, **WITH_LOGITS, prefill_chunk_size=size) for size in (None, 4))
    assert_close(torch.stack(chunked.logits), torch.stack(whole.logits))


def test_generation_continues_from_a_cache(model, batch, transformers):
    """The second turn is padded too, so the padding lies in the middle."""
    cache = transformers.DynamicCache()
    ids = model.generate(**batch, **GREEDY, past_key_values=cache)
    assert cache.get_seq_length() == ids.shape[1] - 1
    turn = torch.tensor([[0, 0, 1], [1, 1, 1]])
    inputs = {"input_ids": torch.cat([ids, random_ids(2, 3)], 1)}
    inputs["attention_mask"] = torch.cat([F.pad(batch["attention_mask"], (0, 6), value=1), turn], 1)
    expected = torch.stack(model.generate(**inputs, **GREEDY, **WITH_LOGITS).logits)
    for past in (copy.deepcopy(cache), cache):
        assert_close(
            torch.stack(model.generate(**inputs, **GREEDY, **WITH_LOGITS, past_key_values=past).logits), expected
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["attention", "llama"])
def test_assisted_decoding_without_a_recurrent_state(folders, load, name):
    model, draft = load(folders[name]), load(folders[name], num_hidden_layers=1)
    ids, options = random_ids(1, 4).repeat(1, 3), {"max_new_tokens": 12, "do_sample": False}
    expected = model.generate(ids, **options)
    assert not torch.equal(draft.generate(ids, **options), expected)
    assert torch.equal(model.generate(ids, **options, assistant_model=draft), expected)
    assert torch.equal(model.generate(ids, **options, prompt_lookup_num_tokens=3), expected)


@pytest.mark.slow
def test_pipelines(model, folder, load, transformers):
    tokenizer = load(folder, "AutoTokenizer")
    pipeline = transformers.pipeline("text-generation", str(folder), trust_remote_code=True, device="cpu")
    for prompt, [out] in zip(PROMPTS, pipeline(PROMPTS, batch_size=2, return_tensors=True, **GREEDY), strict=True):
        ids = torch.tensor([tokenizer.encode(prompt)])
        assert out["generated_token_ids"][-6:] == model.generate(ids, **GREEDY)[0, -6:].tolist()
    assert pipeline(PROMPTS[1], **GREEDY)[0]["generated_text"].startswith(PROMPTS[1])
    features = transformers.pipeline("feature-extraction", str(folder), trust_remote_code=True, device="cpu")
    assert_close(features(prompt, return_tensors=True), model.base_model(ids).last_hidden_state)


# Loading and saving


def test_the_base_model_loads_and_saves_alone(model, folder, load, tmp_path):
    ids = random_ids(2, 9)
    base, report = load(folder, "AutoModel", output_loading_info=True)
    assert not report["missing_keys"]
    base.save_pretrained(tmp_path)
    for loaded in (base, load(tmp_path, "AutoModel")):
        assert torch.equal(loaded(ids).last_hidden_state, model(ids, output_hidden_states=True).hidden_states[-1])


def test_saving_keeps_names_and_ties(model, folder, load, tmp_path):
    model.save_pretrained(tmp_path)
    before, after = (load_file(place / "model.safetensors") for place in (folder, tmp_path))
    assert before.keys() == after.keys() and all(torch.equal(before[name], after[name]) for name in before)
    again, report = load(tmp_path, output_loading_info=True)
    assert not any(report.values())
    tied = again.get_output_embeddings().weight is again.get_input_embeddings().weight
    assert tied == again.config.tie_word_embeddings == ("lm_head.weight" not in before)
    assert torch.equal(again(random_ids(1, 5)).logits, model(random_ids(1, 5)).logits)


def test_a_model_from_a_config_learns(folder, load, transformers):
    config = load(folder, "AutoConfig", initializer_range=0.02)
    model, ids = transformers.AutoModelForCausalLM.from_config(config, trust_remote_code=True), random_ids(2, 9)
    optimizer, losses = torch.optim.Adam(model.parameters(), 1e-2), []
    for _ in range(3):
        losses.append(model(ids, labels=ids).loss)
        optimizer.zero_grad()
        losses[-1].backward()
        assert all(weight.grad.any() for weight in model.parameters())
        optimizer.step()
    assert abs(losses[0] - torch.tensor(config.vocab_size).log()) < 0.3 and losses[-1] < losses[0] - 0.3


@pytest.mark.parametrize("rows", [290, 334])
def test_a_resized_model_saves_and_reloads(model, load, tmp_path, rows):
    ids = random_ids(1, 9).clamp(max=289)
    expected = model(ids).logits[..., :290]
    model.resize_token_embeddings(rows, mean_resizing=False)
    model.save_pretrained(tmp_path)
    again = load(tmp_path)
    assert again.get_input_embeddings().num_embeddings == again.config.vocab_size == rows
    assert (again.lm_head.weight is again.get_input_embeddings().weight) == again.config.tie_word_embeddings
    assert torch.equal(again(ids).logits, model(ids).logits)
    assert_close(again(ids, labels=ids).logits[..., :290], expected)
    config = json.loads((tmp_path / "config.json").read_text())
    assert config.get("facet", config)["vocab_size"] == rows


def possible_ids(model, **options):
    out = model.generate(
        random_ids(1, 3), max_new_tokens=1, return_dict_in_generate=True, output_scores=True, **options
    )
    return out.scores[0][0].isfinite().nonzero()[:, 0].tolist()


def test_generation_can_give_the_ids_of_the_tokenizer_and_no_others(model, folder, load, tmp_path):
    tokenizer = load(folder, "AutoTokenizer")
    assert possible_ids(model) == list(range(len(tokenizer)))
    assert tokenizer.add_tokens(["<new>", "<newer>"]) == 2
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    model.save_pretrained(tmp_path)
    assert possible_ids(model) == possible_ids(load(tmp_path)) == list(range(len(tokenizer)))


# Training


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradient_checkpointing(model, batch, reentrant):
    inputs = batch | {"labels": batch["input_ids"].masked_fill(batch["attention_mask"].roll(1) == 0, -100)}
    expected, calls = gradients(model.train(), **inputs), []
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    model.base_model.layers[0].mlp.register_forward_pre_hook(lambda *_: calls.append(1))
    assert_close(gradients(model, **inputs), expected)
    assert len(calls) == 2


@pytest.fixture
def fit(transformers, tmp_path):
    """Makes a Trainer for one step on four samples, which have different numbers of labels."""

    def job(model, size, parts, **options):
        rows = [
            {"input_ids": ids, "labels": [-100] * 2 * n + ids[2 * n :]}
            for n, ids in enumerate(random_ids(4, 12).tolist())
        ]
        options |= {"per_device_train_batch_size": size, "gradient_accumulation_steps": parts, "max_steps": 1}
        quiet = {"report_to": [], "disable_tqdm": True, "save_strategy": "no"}
        arguments = transformers.TrainingArguments(str(tmp_path), logging_steps=1, use_cpu=True, **quiet, **options)
        return transformers.Trainer(model=model, args=arguments, train_dataset=rows, eval_dataset=rows)

    return job


@pytest.mark.slow
def test_the_trainer_accumulates_evaluates_and_saves(model, fit, load, tmp_path):
    jobs = [fit(copy.deepcopy(model), 4, 1), fit(model, 1, 4, gradient_checkpointing=True)]
    for job in jobs:
        job.train()
    for key in ("loss", "grad_norm"):
        whole, accumulated = (float(job.state.log_history[0][key]) for job in jobs)
        assert accumulated == pytest.approx(whole, rel=1e-3)
    predicted = job.predict(job.eval_dataset).predictions
    job.save_model()
    assert_close(load(tmp_path)(random_ids(4, 12)).logits, torch.tensor(predicted))


@pytest.mark.slow
def test_lora_trains_saves_loads_and_merges(model, folder, fit, load, batch, tmp_path):
    import peft

    ids = random_ids(2, 9)
    before, linear = model(ids).logits, sum(isinstance(part, torch.nn.Linear) for part in model.base_model.modules())
    tuned = peft.get_peft_model(model, peft.LoraConfig(task_type="CAUSAL_LM", r=2, target_modules="all-linear"))
    tuned.enable_input_require_grads()  # For the reentrant checkpointing that transformers 4 does by default.
    fit(tuned, 2, 2, learning_rate=0.01, gradient_checkpointing=True).train()
    assert sum(bool(weight.any()) for name, weight in tuned.named_parameters() if "lora_B" in name) == linear
    after = tuned.eval()(ids).logits
    assert relative_error(after, before) > 1e-2
    with tuned.disable_adapter():
        assert_close(tuned(ids).logits, before)
    tuned.save_pretrained(tmp_path / "adapter")
    again = peft.PeftModel.from_pretrained(load(folder), tmp_path / "adapter")
    text = again.generate(**batch, **GREEDY)
    again.merge_and_unload().save_pretrained(tmp_path / "merged")
    merged = load(tmp_path / "merged")
    assert_close(merged(ids).logits, after)
    assert torch.equal(merged.generate(**batch, **GREEDY), text)


@pytest.mark.slow
def test_prompt_tuning(model, batch):
    import peft

    tuned = peft.get_peft_model(model, peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3))
    assert gradients(tuned, **batch, labels=batch["input_ids"]).all()
    ids = random_ids(1, 5)
    out = tuned.generate(input_ids=ids, attention_mask=torch.ones_like(ids), **GREEDY, **WITH_LOGITS)
    assert_close(out.logits[-1], tuned(input_ids=out.sequences[:, :-1]).logits[:, -1])


# The tokenizer


@pytest.fixture(scope="module")
def tokenizer_folders(trainer, folders, byte_level_run, tmp_path_factory):
    trainer("export", "--checkpoint", byte_level_run, "--out", folder := tmp_path_factory.mktemp("json"))
    return {"sentencepiece": folders["mixers"], "tokenizer.json": folder, "llama": folders["llama"]}


@pytest.fixture(params=["sentencepiece", "tokenizer.json", "llama"])
def tokenizer(request, tokenizer_folders, load):
    return load(tokenizer_folders[request.param], "AutoTokenizer")


def bare(tokenizer, text, **options):
    return tokenizer(text, add_special_tokens=False, **options).input_ids


def test_special_tokens_in_a_text_are_matched_unless_split(tokenizer):
    text = f"The fox{tokenizer.eos_token}"
    assert bare(tokenizer, text) == [*bare(tokenizer, "The fox"), tokenizer.eos_token_id]
    assert tokenizer.decode(bare(tokenizer, text)) == text
    assert tokenizer.decode(tokenizer(text).input_ids, skip_special_tokens=True) == "The fox"
    as_text = bare(tokenizer, text, split_special_tokens=True)
    assert tokenizer.eos_token_id not in as_text and tokenizer.decode(as_text, skip_special_tokens=True) == text


def test_added_tokens_and_templates_survive_saving_and_pickling(tokenizer, load, tmp_path):
    size = len(tokenizer)
    assert tokenizer.add_tokens(["<word>"]) == 1
    assert tokenizer.add_special_tokens({"additional_special_tokens": ["<|turn|>"]}) == 1
    assert tokenizer.add_special_tokens({"pad_token": "<pad>"}) == 1
    tokenizer.chat_template = TURNS
    tokenizer.save_pretrained(tmp_path)
    chat = [{"role": "user", "content": " The <word> runs"}, {"role": "assistant", "content": " far"}]
    bos, eos = tokenizer.bos_token_id, tokenizer.eos_token_id
    expected = tokenizer.apply_chat_template(chat, return_dict=False)
    assert [n for n in expected if n >= size or n in (bos, eos)] == [bos, size + 1, size, eos, size + 1, eos]
    for other in (tokenizer, load(tmp_path, "AutoTokenizer"), pickle.loads(pickle.dumps(tokenizer))):
        assert (len(other), other.pad_token_id, other.get_vocab()["<word>"]) == (size + 3, size + 2, size)
        text = other.apply_chat_template(chat, tokenize=False)
        assert other.apply_chat_template(chat, return_dict=False) == bare(other, text) == expected
        assert other.decode(expected).replace(" ", "") == text.replace(" ", "")
        assert other.decode(expected, skip_special_tokens=True).replace(" ", "") == "The<word>runsfar"
        assert size in bare(other, "The <word>", split_special_tokens=True)


def test_bos_and_eos_can_be_chosen_and_stay_so(tokenizer, load, tmp_path):
    if not hasattr(tokenizer, "add_eos_token"):
        pytest.skip("transformers 4 leaves them to the post-processor of a tokenizer.json")
    tokenizer.add_bos_token, tokenizer.add_eos_token = False, True
    tokenizer.save_pretrained(tmp_path)
    for other in (tokenizer, load(tmp_path, "AutoTokenizer")):
        assert other("far").input_ids == [*bare(other, "far"), other.eos_token_id]


def test_pairs_truncation_and_padding(tokenizer):
    first, second = (tokenizer(text).input_ids for text in PROMPTS)
    pair = tokenizer(*PROMPTS, return_special_tokens_mask=True, return_token_type_ids=True)
    assert pair.input_ids == first + second and len(pair.token_type_ids) == len(pair.input_ids)
    assert pair.special_tokens_mask == [int(n == tokenizer.bos_token_id) for n in pair.input_ids]
    assert (tokenizer.num_special_tokens_to_add(), tokenizer.num_special_tokens_to_add(pair=True)) == (1, 2)
    length = len(first) - 1
    rows = tokenizer(PROMPTS, padding=True, truncation=True, max_length=length, return_tensors="pt")
    assert rows.input_ids.tolist() == [first[:-1], [tokenizer.pad_token_id] * (length - len(second)) + second]
    assert rows.attention_mask.sum(1).tolist() == [length, len(second)]


def test_offsets_point_into_the_text(tokenizer):
    tokenizer.add_tokens(["<word>"])
    text = "The 猫 <word> runs"
    out = tokenizer(text, return_offsets_mapping=True)
    assert out.input_ids == tokenizer(text).input_ids and out.offset_mapping[0] == (0, 0)
    spelt = [text[start:end] for start, end in out.offset_mapping]
    assert spelt.count("猫") == 3 and spelt[out.input_ids.index(len(tokenizer) - 1)].strip() == "<word>"
    distinct = "".join(text[start:end] for start, end in dict.fromkeys(out.offset_mapping))
    assert distinct.replace(" ", "") == "The猫<word>runs"
    rows = tokenizer([text, "far"], padding=True, return_offsets_mapping=True, return_tensors="pt").offset_mapping
    assert rows[0].tolist() == [list(span) for span in out.offset_mapping]
    assert (rows[1, 0].tolist(), rows[1, -1, 1]) == ([0, 0], 3)


@pytest.mark.slow
def test_all_of_it_under_transformers_4(root, tmp_path):
    packages = root / ".deps/transformers4"
    assert packages.is_dir(), "run scripts/setup.sh --tests"
    # The newer huggingface_hub names a plug-in for pytest that the older one lacks.
    environment = os.environ | {"PYTHONPATH": str(packages), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    options = {"env": environment, "capture_output": True, "text": True, "check": False}
    version = subprocess.run(
        [sys.executable, "-c", "import importlib.metadata as m; print(m.version('transformers'))"], **options
    )
    assert version.stdout.startswith("4.57")
    names = "export_calls", "export_model", "import", "import_text", "native_export"
    tests = (
        *(root / f"tests/oracle/test_{name}.py" for name in names),
        "-k",
        "not transformers_4",
        f"--basetemp={tmp_path}",
    )
    result = subprocess.run([sys.executable, "-m", "pytest", "-q", "--tb=short", *tests], timeout=900, **options)
    assert result.returncode == 0, result.stdout + result.stderr
