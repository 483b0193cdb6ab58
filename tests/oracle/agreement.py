"""Compares `trainer probe` with the float64 oracle. `device` is a value of train.device."""

import json
from pathlib import Path

import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file

import oracle
import peer

SMALL = json.loads((Path(oracle.__file__).parent / "small.json").read_text())["model"]
DOCUMENT_TOKEN = 7
FP32_TOLERANCE = 1e-4
# Where the true gradient is zero, as for the queries of a one-token sequence, an RMS error up to this is rounding.
ZERO_FLOOR = 1e-7
BF16_RATIO = 1.5
POOL_BELOW = 1000

# On models this small, threads cost PyTorch more than they give.
torch.set_num_threads(1)


def model_with(layout=None, **changes):
    """The small model, with one layer for each entry of `layout`. A dictionary updates a mixer's section."""
    model = SMALL | ({"layout": layout, "n_layers": len(layout)} if layout else {})
    return model | {
        key: model.get(key, {}) | value if isinstance(value, dict) else value for key, value in changes.items()
    }


def every_option(head_dim=32):
    """Every mixer with every option of its own, and two variants that each differ from their kind's section."""
    common = {"head_dim": head_dim, "input_conv": 3}
    return model_with(
        ["gated_deltanet", "local", "kda", "nope", "linsimp", "winsimp"],
        variants={
            "local": {"kind": "attention", "window": 20},
            "nope": {"kind": "attention", "kv_heads": 1, "rope_fraction": 0, "input_conv": 0},
        },
        attention=common | {"heads": 4, "kv_heads": 2, "qk_norm": True, "rope_fraction": 0.25, "gate": "channel"},
        gated_deltanet=common | {"value_heads": 4, "value_dim": 2 * head_dim, "conv_size": 3},
        kda=common | {"conv_size": 2},
        linsimp=common | {"gate": "channel", "window": "full", "orientations": 2},
        winsimp=common | {"gate": "channel", "key_window": "full"},
        tie_embeddings=False,
    )


def well_conditioned(model):
    """For comparing errors in bf16. Where q . k is near zero, as it can be for a document's first token, the delta
    rule's output is too, and its norm magnifies that token's rounding until it is most of the error, in Facet or in
    PyTorch as luck has it. An epsilon near the usual output's square bounds that gain."""
    kinds = {oracle.options(name, model)[0] for name in model["layout"]}
    return model | {"norm_eps": 3e-4} if kinds & {"kda", "gated_deltanet"} else model


def random_tokens(model, batch, context, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(model["vocab_size"], (batch, context + 1), dtype=torch.int32, generator=generator)


def documents_at(starts):
    """An `edit` that puts DOCUMENT_TOKEN at starts[b] of each row b, and nowhere else."""

    def edit(_weights, tokens):
        tokens[tokens == DOCUMENT_TOKEN] += 1
        for row, places in zip(tokens, starts, strict=True):
            row[places] = DOCUMENT_TOKEN

    return edit


def run_probe(trainer, folder, model, weights, tokens, document_token=None, **train):
    """With a `document_token`, documents are masked."""
    config = {"model": model, "train": train}
    if document_token is not None:
        config |= {"data": {"document_token": document_token}, "train": train | {"mask_documents": True}}
    (folder / "config.json").write_text(json.dumps(config))
    save_file(weights, folder / "weights")
    save_file({"tokens": tokens}, folder / "tokens")
    trainer("probe", "--config=config.json", "--weights=weights", "--tokens=tokens", "--out=out", cwd=folder)
    return {name: tensor.clone() for name, tensor in load_file(folder / "out").items()}


def relative_error(got, expected):
    return ((got.double() - expected).norm() / expected.double().norm()).item()


def random_inputs(model, batch, context, seed=0, edit=None):
    """`edit(weights, tokens)` may change both in place."""
    weights, tokens = oracle.random_weights(model, seed), random_tokens(model, batch, context, seed)
    if edit:
        edit(weights, tokens)
    return weights, tokens


def check_fp32(trainer, folder, model, *, batch=2, context=37, device="cpu", edit=None, document_token=None):
    weights, tokens = random_inputs(model, batch, context, edit=edit)
    got = run_probe(trainer, folder, model, weights, tokens, document_token, device=device, precision="fp32")
    return assert_agree(got, oracle.probe(tokens, weights, model, document_token))


def zero_bound(name, expected):
    """A mixer's gradient that is zero by cancellation keeps the rounding of its terms: some ulps of its others."""
    layer, mixer, _ = name.partition(".mixer.")
    sizes = [t.square().mean().sqrt().item() for n, t in expected.items() if mixer and n.startswith(layer + mixer)]
    return max(ZERO_FLOOR, 8 * torch.finfo(torch.float32).eps * max(sizes, default=0))


def assert_agree(got, expected):
    """Holds every tensor of an fp32 probe to the tolerance. Returns the largest relative error."""
    assert {name: t.shape for name, t in got.items()} == {name: t.shape for name, t in expected.items()}
    errors = {}
    for name, right in expected.items():
        if right.square().mean().sqrt() < ZERO_FLOOR:
            assert (got[name] - right).square().mean().sqrt() <= zero_bound(name, expected), name
        else:
            errors[name] = relative_error(got[name], right)
    assert all(error <= FP32_TOLERANCE for error in errors.values()), errors
    return max(errors.values())


def autocast_probe(tokens, weights, model, document_token):
    """The oracle as PyTorch trains it in bf16: under autocast, apart from the delta rule, which stays fp32."""
    w, inputs = oracle.trainable(weights, torch.float32), tokens[:, :-1].long()
    cores = oracle.CORES | {"kda": peer.make_cores(lambda f: f)["kda"]}
    with torch.autocast("cpu", torch.bfloat16):
        if document_token is None:
            logits = oracle.logits(inputs, w, model, cores)
        else:
            logits = oracle.masked_logits(inputs, w, model, document_token, cores)
        loss = F.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].long().flatten())
    loss.backward()
    grads = {f"grad.{name}": t.grad for name, t in w.items() if t.grad is not None}
    return {name: t.detach().float() for name, t in {"loss": loss[None], "logits": logits, **grads}.items()}


def pooled_errors(got, expected):
    """Single numbers are too noisy to compare, so the small gradients count as one tensor."""
    small = [name for name, t in expected.items() if t.numel() < POOL_BELOW and name != "loss"]
    errors = {name: relative_error(got[name], t) for name, t in expected.items() if t.numel() >= POOL_BELOW}
    errors["small tensors"] = relative_error(*(torch.cat([x[n].flatten() for n in small]) for x in (got, expected)))
    return errors


def check_bf16(trainer, folder, model, *, batch=2, context=37, device="cpu", seeds=5, edit=None, document_token=None):
    """Returns the largest ratio of Facet's error to PyTorch's, each a mean over the seeds."""
    ours, theirs = [], []
    for seed in range(seeds):
        weights, tokens = random_inputs(model, batch, context, seed, edit)
        expected = oracle.probe(tokens, weights, model, document_token)
        got = run_probe(trainer, folder, model, weights, tokens, document_token, device=device, precision="bf16")
        ours.append(pooled_errors(got, expected))
        theirs.append(pooled_errors(autocast_probe(tokens, weights, model, document_token), expected))
        # The loss is a mean of log-probabilities, so the logits' error bounds its own.
        assert relative_error(got["loss"], expected["loss"]) <= theirs[-1]["logits"]
    ratios = {name: sum(e[name] for e in ours) / sum(e[name] for e in theirs) for name in ours[0]}
    assert all(ratio <= BF16_RATIO for ratio in ratios.values()), ratios
    return max(ratios.values())
