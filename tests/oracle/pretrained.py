"""Small random models of transformers' own architectures, and the comparison of a checkpoint with one."""

import json

import pytest
import torch
from safetensors.torch import load_file, save_file

from agreement import FP32_TOLERANCE

VOCABULARY = 131
DECODER = {"hidden_size": 48, "intermediate_size": 80, "num_hidden_layers": 2, "max_position_embeddings": 96}
DECODER |= {"num_attention_heads": 4, "num_key_value_heads": 2, "rms_norm_eps": 1e-3, "rope_theta": 500.0}
WINDOWS = {"use_sliding_window": True, "sliding_window": 9, "max_window_layers": 1}
DELTA = {"linear_num_key_heads": 2, "linear_key_head_dim": 16, "linear_num_value_heads": 4, "linear_value_head_dim": 8}
DELTA |= {"linear_conv_kernel_dim": 3, "head_dim": 32, "layer_types": ["linear_attention", "full_attention"]}
DELTA |= {"rms_norm_eps": 1e-2}  # See agreement.well_conditioned.
MAMBA2 = {"hidden_size": 48, "num_hidden_layers": 2, "num_heads": 6, "head_dim": 16, "state_size": 8, "n_groups": 1}
MAMBA2 |= {"chunk_size": 16, "layer_norm_epsilon": 1e-3, "conv_kernel": 3}
MODELS = {
    "llama": ("Llama", DECODER),
    "llama, tied": ("Llama", DECODER | {"tie_word_embeddings": True, "head_dim": 16}),
    "mistral": ("Mistral", DECODER | {"sliding_window": 9}),
    "qwen3": ("Qwen3", DECODER | WINDOWS | {"head_dim": 16, "tie_word_embeddings": True}),
    "qwen3.5": ("Qwen3_5", DECODER | DELTA),
    "mamba2": ("Mamba2", MAMBA2),
    "mamba2, groups": ("Mamba2", MAMBA2 | {"n_groups": 2}),
}
TOKENS = torch.randint(VOCABULARY, (2, 41), generator=torch.Generator().manual_seed(0))


def class_of(transformers, family):
    if not hasattr(transformers, f"{family}ForCausalLM"):
        pytest.skip(f"this transformers has no {family}")
    return getattr(transformers, f"{family}ForCausalLM")


def randomized(model):
    """No tensor keeps a starting value, at which it could be mistaken for another."""
    generator = torch.Generator().manual_seed(1)
    for tensor in model.requires_grad_(False).parameters():
        noise = torch.randn(tensor.shape, generator=generator)
        tensor.copy_(noise * tensor.shape[-1] ** -0.5 if tensor.ndim > 1 else 0.7 + 0.3 * noise)
    return model.eval()


def random_model(transformers, name, **changes):
    family, settings = MODELS[name]
    if settings.get("n_groups", 1) > 1 and transformers.__version__.startswith("4."):
        pytest.skip("without its kernels, transformers 4 normalises over all of Mamba-2's groups at once")
    kind = class_of(transformers, family)
    return randomized(kind(kind.config_class(**{"vocab_size": VOCABULARY} | settings | changes)))


def edit_json(path, changes, without=()):
    kept = {key: value for key, value in json.loads(path.read_text()).items() if key not in without}
    path.write_text(json.dumps(kept | changes))


def edit_weights(folder, edit):
    weights = {name: tensor.clone() for name, tensor in load_file(folder / "model.safetensors").items()}
    save_file(edit(weights), folder / "model.safetensors", {"format": "pt"})


def probed_logits(trainer, checkpoint):
    tokens, out = checkpoint.parent / "tokens", checkpoint.parent / "probed"
    save_file({"tokens": TOKENS.int()}, tokens)
    out.unlink(missing_ok=True)
    files = f"--config={checkpoint}/config.json", f"--weights={checkpoint}/model.safetensors", f"--tokens={tokens}"
    trainer("probe", *files, f"--out={out}", "--set=train.device=cpu", "--set=train.precision=fp32")
    return load_file(out)["logits"].clone()


def logits_of(model):
    with torch.no_grad():
        return model(TOKENS[:, :-1], use_cache=False).logits


def assert_same_logits(got, expected):
    """Each one, and not only on average. Returns the largest difference."""
    assert expected.std() > 0.3
    error = (got - expected).abs().max().item()
    assert error <= FP32_TOLERANCE
    return error


def assert_same_weights(first, second):
    first, second = (load_file(folder / "model.safetensors") for folder in (first, second))
    torch.testing.assert_close(first, second, rtol=0, atol=2e-7)  # Qwen3.5 stores its norms less one.
