"""Whole runs with Muon, against its definition in float64 and against PyTorch's."""

import functools
import json
import math
import shutil

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from training_lab import ENVIRONMENT, Run

import oracle
from agreement import BF16_RATIO, model_with, random_tokens, relative_error

STEPS, BATCH, CONTEXT, LR, DECAY, CLIP, MOMENTUM = 4, 5, 24, 3e-3, 0.5, 0.5, 0.95
TOLERANCE = 1e-4
# Wide, tall and square matrices, some stored side by side, and a head of its own.
MODEL = model_with(tie_embeddings=False, ffn_width=77, attention={"heads": 2, "head_dim": 24})
START = oracle.random_weights(MODEL, 0)
STREAM = random_tokens(MODEL, 1, STEPS * BATCH * CONTEXT)[0]
MATRICES = [n for n, t in oracle.trainable(START, torch.float64).items() if t.requires_grad and t.dim() == 2]
MATRICES = [name for name in MATRICES if name.startswith("model.layers.")]
PLACES = [("cpu", 1), ("cpu", 2), ("cpu", 3), ("cuda", 1), ("cuda", 3)]


def orthogonalize(u, iterations=5):
    if u.shape[0] > u.shape[1]:
        return orthogonalize(u.T, iterations).T
    x = u / u.norm().clamp(min=1e-7)
    for _ in range(iterations):
        gram = x @ x.T
        x = 3.4445 * x + (-4.7750 * gram + 2.0315 * gram @ gram) @ x
    return x


def muon_step(weights, momenta, gradients, fault=None):
    directions = {}
    for name, gradient in gradients.items():
        momenta[name] = MOMENTUM * momenta.get(name, 0) + (1 - MOMENTUM) * gradient
        ahead = momenta[name] if fault == "no Nesterov" else MOMENTUM * momenta[name] + (1 - MOMENTUM) * gradient
        directions[name] = ahead
    if fault == "two matrices as one":
        pair = [f"model.layers.0.mlp.{part}_proj.weight" for part in ("gate", "up")]
        joined = orthogonalize(torch.cat([directions[name] for name in pair])).chunk(2)
    directions = {name: orthogonalize(u, 4 if fault == "four iterations" else 5) for name, u in directions.items()}
    if fault == "two matrices as one":
        directions |= zip(pair, joined, strict=True)
    for name, direction in directions.items():
        weights[name].mul_(1 if fault == "no decay" else 1 - LR * DECAY)
        weights[name].sub_(LR * 0.2 * math.sqrt(max(direction.shape)) * direction)


@functools.cache
def train_in_float64(fault=None):
    weights = oracle.trainable(START, torch.float64)
    trained = {name: t for name, t in weights.items() if t.requires_grad}
    groups = [
        {"params": [t], "weight_decay": DECAY * (t.dim() >= 2), "lr": LR * (5 if n.endswith(("tau", "gamma")) else 1)}
        for n, t in trained.items()
        if n not in MATRICES
    ]
    adamw = torch.optim.AdamW(groups, betas=(0.9, 0.95), eps=1e-8)
    losses, momenta = [], {}
    for batch in STREAM.long().unfold(0, CONTEXT + 1, CONTEXT).split(BATCH):
        for t in trained.values():
            t.grad = None
        loss = F.cross_entropy(oracle.logits(batch[:, :-1], weights, MODEL).flatten(0, 1), batch[:, 1:].flatten())
        loss.backward()
        unclipped = {name: trained[name].grad.clone() for name in MATRICES}
        assert torch.nn.utils.clip_grad_norm_(trained.values(), CLIP) > CLIP
        gradients = unclipped if fault == "no clipping" else {name: trained[name].grad for name in MATRICES}
        with torch.no_grad():
            muon_step(trained, momenta, gradients, fault)
        adamw.step()
        losses.append(loss.item())
    return losses, {name: t.detach() for name, t in trained.items()}, momenta


def error_of_move(name, got, expected):
    """Relative to how far a tensor moved, which is a far stricter scale than its size."""
    start = START[name].double()
    return relative_error(got[name].double() - start, expected[name].double() - start)


def state_of(run, step, file):
    return load_file(run.checkpoint(step) / f"{file}.safetensors")


@pytest.fixture(scope="module")
def train(trainer, root, tmp_path_factory):
    """Trains into a folder that is named by the place, the precision and `out`. The same call again costs nothing."""
    folder = tmp_path_factory.mktemp("muon")
    save_file(START, folder / "start.safetensors")
    STREAM.numpy().tofile(folder / "tokens.bin")
    steps = {"context": CONTEXT, "batch_tokens": BATCH * CONTEXT, "steps": STEPS, "init_from": "start.safetensors"}
    config = {
        "model": MODEL,
        "data": {"train": "tokens.bin", "format": "raw_u32", "shuffle": False},
        "train": steps | {"checkpoint_every": 1, "keep_checkpoints": STEPS},
        "optimizer": {"kind": "muon", "lr": LR, "weight_decay": DECAY, "clip": CLIP},
        "schedule": {"warmup": 0, "decay": 0},
    }
    (folder / "config.json").write_text(json.dumps(config))

    @functools.cache
    def run(device, ranks, precision, out=None, stop_after=STEPS):
        program = trainer
        if device == "cuda":
            if not (trainer.path.parent.parent / "gpusim/libnccl.so").exists():
                pytest.skip("the simulator and its NCCL stand-in were not built, as they need nvcc 13 and nccl.h")
            program = program.under("env", f"XDG_CACHE_HOME={folder}/cache", root / "scripts/gpusim", "--gpus", ranks)
        if ranks > 1:
            if shutil.which("mpirun") is None:
                pytest.skip("mpirun is not installed")
            program = program.under("mpirun", "-n", ranks)
        out = out or f"{device}_{ranks}_{precision}"
        flags = [f"--set=train.device={device}", f"--set=train.precision={precision}", f"--stop-after={stop_after}"]
        return Run(folder / out, program("--config=config.json", "--out", out, *flags, cwd=folder, env=ENVIRONMENT))

    return run


def check_against_float64(run, fault=None):
    """Returns the largest error of a matrix."""
    losses, weights, momenta = train_in_float64(fault)
    got, state = state_of(run, STEPS, "model"), state_of(run, STEPS, "optimizer")
    errors = {name: error_of_move(name, got, weights) for name in MATRICES}
    errors |= {f"m.{name}": relative_error(state[f"m.{name}"], momenta[name]) for name in MATRICES}
    assert all(error <= TOLERANCE for error in errors.values()), errors
    assert run.column("loss") == pytest.approx(losses, abs=TOLERANCE)
    # AdamW magnifies the rounding of the smallest gradients, so its tensors have the room of its own test.
    rest = weights.keys() - MATRICES
    assert all(error_of_move(name, got, weights) < 1e-2 for name in rest)
    assert state.keys() == {f"m.{name}" for name in weights} | {f"v.{name}" for name in rest}
    return max(errors.values())


@pytest.mark.parametrize(("device", "ranks"), PLACES)
def test_fp32_follows_the_definition(train, device, ranks, record_property):
    record_property("error", check_against_float64(train(device, ranks, "fp32")))


@pytest.mark.parametrize("fault", ["no Nesterov", "four iterations", "two matrices as one", "no decay", "no clipping"])
def test_a_fault_in_the_definition_is_noticed(train, fault):
    with pytest.raises(AssertionError, match="proj.weight"):
        check_against_float64(train("cpu", 1, "fp32"), fault)


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
@pytest.mark.parametrize(("device", "ranks"), PLACES)
def test_it_follows_pytorch_to_bf16_rounding(train, device, ranks, precision, record_property):
    """All three get the run's own gradients, which its momenta give away, so that only the optimizers differ."""
    run = train(device, ranks, precision)
    exact = {name: START[name].double() for name in MATRICES}
    theirs = {name: START[name].clone().requires_grad_() for name in MATRICES}
    pytorch = torch.optim.Muon(theirs.values(), lr=LR, weight_decay=DECAY, adjust_lr_fn="match_rms_adamw")
    momenta = {}
    for step in range(1, STEPS + 1):
        state = state_of(run, step, "optimizer")
        gradients = {n: (state[f"m.{n}"].double() - MOMENTUM * momenta.get(n, 0)) / (1 - MOMENTUM) for n in MATRICES}
        muon_step(exact, momenta, gradients)
        for name, gradient in gradients.items():
            theirs[name].grad = gradient.float()
        pytorch.step()

    ours = state_of(run, STEPS, "model")

    def mean_error(got, expected):
        return sum(error_of_move(name, got, expected) for name in MATRICES) / len(MATRICES)

    rounding = mean_error(theirs, exact)
    assert rounding < 0.05, "the definition here is not PyTorch's"
    assert mean_error(ours, exact) <= BF16_RATIO * rounding
    assert mean_error(ours, theirs) <= BF16_RATIO * rounding
    assert max(error_of_move(name, ours, theirs) for name in MATRICES) < 0.1
    record_property("error", f"{mean_error(ours, exact):.2g}, and PyTorch's {rounding:.2g}")


@pytest.mark.parametrize(
    ("device", "ranks", "precision"), [("cpu", 1, "fp32"), ("cpu", 2, "bf16"), ("cpu", 3, "fp32"), ("cuda", 3, "bf16")]
)
def test_it_resumes_bit_for_bit(train, device, ranks, precision):
    out = f"parts_{device}_{ranks}"
    assert train(device, ranks, precision, out, 2).checkpoints == [1, 2]
    assert train(device, ranks, precision, out).bits == train(device, ranks, precision).bits


def test_it_resumes_on_other_ranks(train):
    train("cpu", 3, "fp32", "moved", 1)
    train("cpu", 1, "fp32", "moved", 2)
    check_against_float64(train("cpu", 2, "fp32", "moved"))
