"""What the tests of the export share."""

import json

import torch
from safetensors.torch import save_file

from agreement import FP32_TOLERANCE, every_option, relative_error


def every_mixer():
    """Every built-in mixer, with windows that a short text outgrows, and 20 more rows than the tokenizer has ids."""
    model = every_option(16) | {"vocab_size": 320, "n_layers": 7}
    model["layout"] = [*model["layout"], "mamba2"]
    model["variants"]["local"]["window"] = 5
    model["linsimp"] |= {"window": 4, "features": 16}
    model["winsimp"] |= {"key_window": 6, "anchor_window": 3}
    return model


def export_weights(trainer, little_run, folder, model, weights, *settings):
    """Exports a model with the given weights and the little run's tokenizer to folder / "hf", and returns that."""
    # A step at a rate of zero turns the weights into a checkpoint.
    save_file(weights, folder / "start")
    data = little_run.parent / "data"
    config = {"model": model, "data": {"train": f"{data}/train_*.bin", "tokenizer": f"{data}/tokenizer.model"}}
    config |= {"train": {"context": 8, "batch_tokens": 8, "steps": 1, "init_from": "start", "device": "cpu"}}
    (folder / "run.json").write_text(json.dumps(config))
    trainer("--config=run.json", "--set=optimizer.lr=0", *settings, "--out=run", cwd=folder)
    trainer("export", "--checkpoint=run", "--out=hf", cwd=folder)
    return folder / "hf"


def random_ids(*shape, seed=0):
    """None of them is a special token."""
    return torch.randint(10, 300, shape, generator=torch.Generator().manual_seed(seed))


def assert_close(got, expected):
    assert got.shape == expected.shape
    assert relative_error(got, expected) <= FP32_TOLERANCE
