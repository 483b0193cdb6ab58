"""Checks the gradients of every mixer in a checkpoint against central differences. Needs numpy and safetensors."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import load_file, save_file

Tensors = dict[str, NDArray[np.float32]]

STEP = 0.003  # Of a tensor's RMS.
TOLERANCE = 0.01
ROUNDING = 3e-7  # Of the loss, which is fp32.


def probe(trainer: str, config: Path, weights: Tensors, folder: Path) -> Tensors:
    save_file(weights, folder / "weights")
    files = [f"--{name}={folder / name}" for name in ("weights", "tokens", "out")]
    command = [trainer, "probe", f"--config={config}", "--set=train.precision=fp32", *files]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        sys.exit(result.stderr)
    return dict(load_file(folder / "out"))


def check(trainer: str, checkpoint: Path, folder: Path) -> bool:
    rng = np.random.default_rng(0)
    config, weights = checkpoint / "config.json", load_file(checkpoint / "model.safetensors")
    vocabulary = json.loads(config.read_text())["model"]["vocab_size"]
    save_file({"tokens": rng.integers(0, vocabulary, (2, 33), np.int32)}, folder / "tokens")
    base = probe(trainer, config, weights, folder)
    all_agree = True
    for name, weight in weights.items():
        gradient = base.get(f"grad.{name}")
        if ".mixer." not in name or gradient is None:
            continue
        # Uphill, so that the change stands clear of rounding.
        size = STEP * (np.sqrt(np.mean(weight**2)) or 1)
        step = (size * np.where(gradient < 0, -1, 1) * rng.random(weight.shape)).astype(np.float32)
        up, down = (probe(trainer, config, weights | {name: weight + s}, folder)["loss"][0] for s in (step, -step))
        measured, claimed = (up - down) / 2, (gradient * step).sum()
        agrees = bool(abs(measured - claimed) <= TOLERANCE * claimed + ROUNDING * base["loss"][0])
        print(f"{'ok   ' if agrees else 'WRONG'} {name}: the loss moves by {measured:.3e}, and should by {claimed:.3e}")
        all_agree &= agrees
    return all_agree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trainer", help="the program that knows the mixer")
    parser.add_argument("run", type=Path, help="a run folder; its newest checkpoint is used")
    args = parser.parse_args()
    checkpoints = sorted(args.run.glob("checkpoints/step_*"))
    if not checkpoints:
        parser.error(f"{args.run} has no checkpoints/step_*; name a run folder")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if check(args.trainer, checkpoints[-1], Path(folder)) else 1)


if __name__ == "__main__":
    main()
