"""A whole training run against PyTorch's AdamW, clipping and autograd.

PyTorch takes each step from Facet's state before it. Two free runs would drift apart by amplifying their rounding, and
how far depends on the processor.
"""

import json

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file

import oracle
from agreement import FP32_TOLERANCE, model_with, random_tokens, relative_error

STEPS, WARMUP, DECAY, BATCH, CONTEXT, LR = 20, 3, 5, 3, 12, 3e-3
MOMENTS = {"m.": "exp_avg", "v.": "exp_avg_sq"}


def rate(step):
    if step <= WARMUP:
        return LR * step / WARMUP
    return LR * (1 - max(step - (STEPS - DECAY), 0) / (DECAY + 1))


def state_after(run, step):
    """The weights, and the moments under the names m.NAME and v.NAME."""
    folder = run / "checkpoints" / f"step_{step:08}"
    return load_file(folder / "model.safetensors") | load_file(folder / "optimizer.safetensors")


def step_in_pytorch(model, state, step, batch):
    """Returns the loss, the gradient's norm and the next state."""
    weights = oracle.trainable({name: state[name] for name in oracle.model_shapes(model)}, torch.float64)
    trained = {name: t for name, t in weights.items() if t.requires_grad}
    groups = [
        {
            "params": [t],
            "weight_decay": 0.1 * (t.dim() >= 2),
            "lr": rate(step) * (5 if name.endswith(("tau", "gamma")) else 1),
        }
        for name, t in trained.items()
    ]
    optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.95), eps=1e-8)
    if step > 1:
        for name, t in trained.items():
            moments = {key: state[prefix + name].double() for prefix, key in MOMENTS.items()}
            optimizer.state[t] = moments | {"step": torch.tensor(step - 1.0)}
    loss = F.cross_entropy(oracle.logits(batch[:, :-1], weights, model).flatten(0, 1), batch[:, 1:].flatten())
    loss.backward()
    norm = torch.nn.utils.clip_grad_norm_(trained.values(), 1.0)
    optimizer.step()
    after = {prefix + name: optimizer.state[t][key] for name, t in trained.items() for prefix, key in MOMENTS.items()}
    return loss.item(), norm.item(), after | {name: t.detach() for name, t in weights.items()}


def test_twenty_steps_follow_pytorch(trainer, tmp_path, record_property):
    model = model_with()
    start = oracle.random_weights(model, 0)
    stream = random_tokens(model, 1, STEPS * BATCH * CONTEXT)[0]
    save_file(start, tmp_path / "start.safetensors")
    stream.numpy().tofile(tmp_path / "tokens.bin")
    train = {"context": CONTEXT, "batch_tokens": BATCH * CONTEXT, "micro_batch": 2, "steps": STEPS}
    train |= {"checkpoint_every": 1, "keep_checkpoints": STEPS}
    config = {
        "model": model,
        "data": {"train": "tokens.bin", "format": "raw_u32", "shuffle": False},
        "train": train | {"device": "cpu", "precision": "fp32", "init_from": "start.safetensors"},
        "optimizer": {"lr": LR},
        "schedule": {"warmup": WARMUP, "decay": DECAY / STEPS},
    }
    (tmp_path / "config.json").write_text(json.dumps(config))
    trainer("--config", "config.json", "--out", "run", cwd=tmp_path)

    got = [json.loads(line) for line in (tmp_path / "run" / "metrics.jsonl").read_text().splitlines()]
    batches = stream.long().unfold(0, CONTEXT + 1, CONTEXT).split(BATCH)
    assert len(got) == len(batches) == STEPS
    before, errors = start, []
    for step, (metrics, batch) in enumerate(zip(got, batches, strict=True), 1):
        loss, norm, expected = step_in_pytorch(model, before, step, batch)
        errors.append(abs(metrics["loss"] - loss))
        assert metrics["loss"] == pytest.approx(loss, abs=1e-5), step
        assert metrics["grad_norm"] == pytest.approx(norm, rel=2 * FP32_TOLERANCE), step
        assert metrics["lr"] == pytest.approx(rate(step))
        after = state_after(tmp_path / "run", step)
        assert after.keys() == expected.keys()
        for name, right in expected.items():
            if name[:2] in MOMENTS:
                assert relative_error(after[name], right) < 10 * FP32_TOLERANCE, (step, name)
            elif "m." + name in expected:
                # The loss barely feels a wrong decay or rate on a small tensor, so compare how far each one moved.
                # Rounding a weight to fp32 costs up to a thousandth of the last steps' moves.
                assert relative_error(after[name] - before[name], right - before[name]) < 5e-3, (step, name)
            else:
                assert torch.equal(after[name], start[name])
        before = after
    record_property("error", max(errors))
