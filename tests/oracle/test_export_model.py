"""What the exported model has and a Llama has not: recurrent states, documents, spare rows and Facet's own start."""

import copy
import itertools
import json

import pytest
import torch
from safetensors.torch import load_file

import oracle
from agreement import model_with
from exports import assert_close, every_mixer, export_weights, random_ids

FULL = {"key_window": "full", "anchor_window": "full"}
MODELS = {
    "windows": every_mixer(),
    "full windows": model_with(["linsimp", "winsimp"], linsimp={"window": "full"}, winsimp=FULL, ffn_width=0),
    "windows of one": model_with(
        attention={"window": 1, "input_conv": 1},
        kda={"conv_size": 1},
        linsimp={"window": 1},
        winsimp={"key_window": 1, "anchor_window": 1},
    ),
    "no state": model_with(["attention", "winsimp"], attention={"input_conv": 3}, winsimp=FULL | {"anchor_window": 4}),
}


@pytest.fixture(scope="module")
def folders(trainer, little_run, tmp_path_factory):
    def export(model):
        folder, weights = tmp_path_factory.mktemp("export"), oracle.random_weights(model, 0)
        return export_weights(trainer, little_run, folder, model, weights, "--set=train.mask_documents=true")

    return {name: export(model | {"vocab_size": 320}) for name, model in MODELS.items()}


@pytest.fixture(scope="module")
def load(transformers):
    def loaded(folder, **options):
        model = transformers.AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True, **options)
        return model.requires_grad_(False)

    return loaded


@pytest.mark.parametrize("name", MODELS)
def test_any_cuts_padding_and_documents_give_the_oracle_s_logits(folders, load, transformers, name):
    model, ids, cuts = load(folders[name]), random_ids(3, 60), [0, 2, 3, 4, 23, 24, 27, 58, 59, 60]
    token = model.config.document_token
    ids[0, [3, 22, 24, 43, 59]] = ids[1, [10, 11, 40]] = token
    mask = torch.rand(3, 60, generator=torch.Generator().manual_seed(0)) < 0.7
    mask[0], mask[2, :24] = True, False
    cache = transformers.DynamicCache()
    parts = [model(ids[:, a:b], mask[:, :b], past_key_values=cache).logits for a, b in itertools.pairwise(cuts)]
    weights = oracle.trainable(load_file(folders[name] / "model.safetensors"), torch.float64)
    for row, real, logits in zip(ids, mask, torch.cat(parts, 1), strict=True):
        assert logits.isfinite().all()
        assert_close(logits[real], oracle.masked_logits(row[None, real], weights, model.config.facet, token)[0])


def test_padding_tells_nothing_of_the_text_after_it(folders, load):
    """Its logits count in a loss whose labels include the first token."""
    mask = (torch.arange(9) >= 3).expand(2, 9)
    logits = load(folders["windows"])(random_ids(2, 9) * mask, mask).logits
    assert_close(logits[0, :3], logits[1, :3])


def test_the_cache_grows_only_with_a_full_window(folders, load):
    def sizes(length):
        cache = model.generate(random_ids(1, length), max_new_tokens=2, min_new_tokens=2, return_dict_in_generate=True)
        layers = cache["past_key_values"].layers
        return [sum(x.untyped_storage().nbytes() for x in layer.tensors.values()) for layer in layers]

    model = load(folders["windows"])
    grows = [short != long for short, long in zip(sizes(10), sizes(40), strict=True)]
    assert grows == [name == "nope" for name in model.config.facet["layout"]]


def test_a_cache_without_states_can_be_cropped_across_padding_and_documents(folders, load, transformers):
    model, ids, mask = load(folders["no state"]), random_ids(2, 12), torch.ones(2, 12)
    ids[0, 8], mask[1, [0, 1, 5, 9]] = model.config.document_token, 0
    expected, cache = model(ids, mask).logits, transformers.DynamicCache()
    model(ids[:, :1], mask[:, :1], past_key_values=cache)
    for layer in cache.layers:
        layer.activate_past_recording()
    model(ids[:, 1:], mask, past_key_values=cache)
    for change, length in ((-5, 7), (3, 3)):
        cache.crop(change)
        real = mask[:, length:] == 1
        assert_close(model(ids[:, length:], mask, past_key_values=cache).logits[real], expected[:, length:][real])


def test_rows_of_a_cache_can_be_repeated_and_chosen(folders, load, transformers):
    model, ids, cache = load(folders["windows"]), random_ids(2, 9), transformers.DynamicCache()
    model(ids[:, :8], past_key_values=cache)
    cache.batch_repeat_interleave(2)
    cache.batch_select_indices(torch.tensor([3, 0, 1]))
    with pytest.raises(ValueError, match="holds 3 sequences, but the input has 2"):
        model(ids[:, 8:], past_key_values=cache)
    assert_close(model(ids[[1, 0, 0], 8:], past_key_values=cache).logits, model(ids).logits[[1, 0, 0], 8:])
    cache.reset()
    assert torch.equal(model(ids, past_key_values=cache).logits, model(ids).logits)


def test_what_cannot_work_is_refused_with_its_reason(folders, load, transformers):
    model, stateless, ids = load(folders["windows"]), load(folders["no state"]), random_ids(1, 9)
    cache, foreign = transformers.DynamicCache(), transformers.DynamicCache()
    model(ids, past_key_values=cache)
    foreign.update(*torch.zeros(2, 1, 1, 3, 4), 0)
    recurrent = "recurrent state cannot do, and this model has gated_deltanet, kda, linsimp, mamba2"
    for call, reason in (
        (lambda: model.generate(ids, max_new_tokens=3, assistant_model=stateless), recurrent),
        (lambda: stateless.generate(ids, max_new_tokens=3, assistant_model=model), recurrent),
        (lambda: model.generate(ids, max_new_tokens=3, prompt_lookup_num_tokens=2), recurrent),
        (lambda: model.generate(ids, max_new_tokens=3, cache_implementation="static"), "no static cache"),
        (lambda: cache.crop(-1), "cannot be cropped"),
        (lambda: model(ids, past_key_values=foreign), "filled by another model"),
        (lambda: model(ids, torch.ones(1, 1, 9, 9)), "pass position_ids"),
    ):
        with pytest.raises(ValueError, match=reason):
            call()


def test_generation_follows_the_tokenizer_into_the_spare_rows(folders, load, transformers, tmp_path):
    def limit(model, last=10, **options):
        options |= {"max_new_tokens": 1, "return_dict_in_generate": True, "output_scores": True}
        return int(model.generate(torch.tensor([[10, last]]), **options).scores[0].isfinite().sum())

    folder = folders["no state"]
    model, tokenizer = load(folder), transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=True)
    tokenizer.add_tokens(["<a>", "<b>", "<c>"])
    assert [limit(model), limit(model, 300), limit(model, eos_token_id=301)] == [300, 301, 302]
    assert limit(model, tokenizer=tokenizer) == 303
    taught = copy.deepcopy(model).train()
    taught(torch.tensor([[10, 301]]), labels=torch.tensor([[10, 301]]))
    assert limit(taught) == 302
    model.save_pretrained(tmp_path)
    assert limit(load(tmp_path)) == 300
    tokenizer.save_pretrained(tmp_path)
    assert limit(load(tmp_path)) == 303
    model.resize_token_embeddings(304, pad_to_multiple_of=128, mean_resizing=False)
    assert (model.config.vocab_size, limit(model)) == (384, 304)
    model.resize_token_embeddings(pad_to_multiple_of=256, mean_resizing=False)
    assert (model.config.facet["vocab_size"], limit(model)) == (512, 304)


def test_every_layout_has_the_same_code(folders):
    """transformers 4 keeps one copy of the code for all folders of one name, and saves a model with that copy."""
    first, *others = ({path.name: path.read_text() for path in folder.glob("*.py")} for folder in folders.values())
    assert "modeling_facet.py" in first and all(other == first for other in others)


def test_spaces_around_added_tokens_are_kept(folders, transformers):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folders["windows"], trust_remote_code=True)
    tokenizer.add_tokens(["<word>"])
    for text in ("a<word>b", " a <word> b ", "<word>  <word>", "</s> a<s> b<s>c"):
        assert tokenizer.decode(tokenizer.encode(text, add_special_tokens=False)) == text
    assert tokenizer.encode("<s>The fox", add_special_tokens=False) == tokenizer.encode("The fox")


def test_a_config_without_token_ids_generates(folders, load, tmp_path):
    load(folders["no state"]).save_pretrained(tmp_path)
    (tmp_path / "generation_config.json").unlink()
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps({key: x for key, x in config.items() if "token" not in key}))
    assert load(tmp_path).generate(random_ids(1, 3), max_new_tokens=2).shape == (1, 5)


def test_a_model_from_a_config_starts_as_facet_s_does(trainer, folders, transformers, tmp_path):
    config = json.loads((folders["windows"].parent / "run.json").read_text())
    del config["train"]["init_from"]
    config["model"]["kda"]["norm_init"], config["model"]["winsimp"]["gate"] = 0.5, "head"
    (tmp_path / "run.json").write_text(json.dumps(config))
    trainer("--config=run.json", "--set=optimizer.lr=0", "--out=run", cwd=tmp_path)
    trainer("export", "--checkpoint=run", "--out=hf", cwd=tmp_path)
    config = transformers.AutoConfig.from_pretrained(tmp_path / "hf", trust_remote_code=True)
    torch.manual_seed(0)
    ours = transformers.AutoModelForCausalLM.from_config(config, trust_remote_code=True).state_dict()
    for name, expected in load_file(tmp_path / "hf/model.safetensors").items():
        got = ours[name]
        if name.endswith(("A_log", "dt_bias")):
            rate, low, high = (got.exp(), 1, 16) if name.endswith("A_log") else (got.exp().log1p(), 1e-3, 0.1)
            assert low <= rate.min() < rate.max() <= high, name
        elif expected.min() == expected.max():
            assert torch.equal(got, expected), name
        else:
            assert 0.75 < got.square().mean().sqrt() / expected.square().mean().sqrt() < 1.33, name
    directions = torch.nn.functional.normalize(ours["model.layers.4.mixer.omega"][0], dim=1)
    assert_close(directions @ directions.T, torch.eye(16))
