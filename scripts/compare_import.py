"""Imports a pretrained model, and holds it against transformers running the original, both in fp32 on the CPU.

Compares logits, greedy text and the time of a decoded token. With --data, compare_eval.py then compares the benchmarks.
Fails unless everything agrees.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
import transformers
from compare_eval import ROOT, TRAINER, original_tokenizer
from huggingface_hub import snapshot_download
from safetensors import safe_open
from safetensors.torch import save_file

SETTINGS = ["--set=train.device=cpu", "--set=train.precision=fp32"]
LOGITS_TOLERANCE = 1e-4  # Of the relative L2 error.
PROMPTS = ["The water cycle begins when", "def fibonacci(n):", "In 1815, after the battle of Waterloo,"]
BENCHMARKS = ["--limit=200", "--pages=2", "--context=2048"]


def compare_logits(checkpoint: Path, model: Any, tokenizer: Any, work: Path) -> bool:
    tokens = tokenizer((ROOT / "LICENSE").read_text(), return_tensors="pt").input_ids
    save_file({"tokens": tokens.int()}, work / "tokens")
    files = [f"--config={checkpoint / 'config.json'}", f"--weights={checkpoint / 'model.safetensors'}"]
    files += [f"--tokens={work / 'tokens'}", f"--out={work / 'probe'}"]
    subprocess.run([TRAINER, "probe", *files, *SETTINGS], check=True, stdout=subprocess.DEVNULL)
    with safe_open(work / "probe", "pt") as probe:
        ours = probe.get_tensor("logits").double()
    theirs = model(tokens[:, :-1]).logits.double()
    error = float((ours - theirs).norm() / theirs.norm())
    largest = f"the largest difference is {(ours - theirs).abs().max():.1e}, in logits up to {theirs.abs().max():.0f}"
    print(f"Logits at {ours.shape[1]} positions: relative L2 error {error:.1e}; {largest}")
    return error <= LOGITS_TOLERANCE


class Clock:
    """A streamer for `generate`, which hands it the prompt and then each token."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def put(self, _tokens: Any) -> None:
        self.times.append(time.perf_counter())

    def end(self) -> None:
        pass


def their_text(model: Any, tokenizer: Any, prompt: str, **options: Any) -> tuple[str, int, float]:
    """The greedy text, its tokens, and the seconds from the first to the last."""
    inputs, clock = tokenizer(prompt, return_tensors="pt"), Clock()
    ids = model.generate(**inputs, do_sample=False, streamer=clock, **options)[0, inputs.input_ids.shape[1] :]
    text = tokenizer.decode(ids, skip_special_tokens=True, clean_up_tokenization_spaces=False)
    return text, len(ids), clock.times[-1] - clock.times[1]


def our_text(checkpoint: Path, prompt: str, tokens: int) -> tuple[str, float]:
    command = [TRAINER, "generate", f"--checkpoint={checkpoint}", f"--prompt={prompt}", f"--max-tokens={tokens}"]
    pieces, times = [], []
    with subprocess.Popen([*command, "--temperature=0", *SETTINGS], stdout=subprocess.PIPE) as process:
        assert process.stdout
        while piece := os.read(process.stdout.fileno(), 1 << 16):
            pieces.append(piece)
            times.append(time.perf_counter())
    if process.returncode != 0 or not pieces:
        sys.exit(f"trainer generate gave no continuation of {prompt!r}")
    return b"".join(pieces).decode(), times[-1] - times[0]


def compare_decoding(checkpoint: Path, model: Any, tokenizer: Any, args: argparse.Namespace) -> bool:
    ways: dict[str, dict[str, Any]] = {"eager": {}}
    if args.compile:
        compiled = transformers.CompileConfig(mode="default")
        compiled._compile_all_devices = True  # Or else it compiles for GPUs alone.
        ways["compiled"] = {"cache_implementation": "static", "compile_config": compiled}
    # A static cache keeps its greatest length, so after the longest prompt nothing is compiled again.
    longest = max(PROMPTS, key=lambda prompt: len(tokenizer(prompt).input_ids))
    for options in ways.values():
        their_text(model, tokenizer, longest, max_new_tokens=args.tokens if options else 4, **options)

    same = True
    seconds: dict[str, list[float]] = {way: [] for way in ("Facet", *ways)}
    for prompt in PROMPTS:
        text, elapsed = our_text(checkpoint, prompt, args.tokens)
        for way, options in ways.items():
            theirs, count, their_elapsed = their_text(model, tokenizer, prompt, max_new_tokens=args.tokens, **options)
            seconds[way].append(their_elapsed / max(count - 1, 1))
            if text != theirs:
                same = False
                print(f"After {prompt!r}, Facet wrote {text!r} and transformers ({way}) {theirs!r}")
        seconds["Facet"].append(elapsed / max(count - 1, 1))
    print(f"Greedy text, {args.tokens} tokens after each of {len(PROMPTS)} prompts: {'the same' if same else 'OTHER'}")
    medians = {way: statistics.median(values) for way, values in seconds.items()}
    for way, median in medians.items():
        name = way if way == "Facet" else f"transformers {transformers.__version__}, {way}"
        rounds = ", ".join(f"{1e3 * value:.1f}" for value in seconds[way])
        print(f"{name}: {1e3 * median:.1f} ms a token ({rounds}): {median / medians['Facet']:.2f}×")
    return same


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="HuggingFaceTB/SmolLM2-135M", help="a folder, or a name to fetch")
    parser.add_argument("--data", help=f"the benchmarks' folder, to score with {' '.join(BENCHMARKS)}")
    parser.add_argument("--tokens", type=int, default=64, help="to decode after each prompt")
    parser.add_argument("--compile", action="store_true", help="also time torch.compile with a static cache")
    args = parser.parse_args()
    folder = args.model
    if not Path(folder).is_dir():
        folder = snapshot_download(folder, allow_patterns=["*.json", "*.safetensors", "tokenizer.model"])
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    tokenizer = original_tokenizer(Path(folder))

    with tempfile.TemporaryDirectory() as temporary, torch.no_grad():
        checkpoint = Path(temporary) / "import"
        subprocess.run([TRAINER, "import", folder, f"--out={checkpoint}"], check=True, stdout=subprocess.DEVNULL)
        agree = compare_logits(checkpoint, model, tokenizer, Path(temporary))
        agree &= compare_decoding(checkpoint, model, tokenizer, args)
        if args.data:
            sys.stdout.flush()
            command = [sys.executable, str(ROOT / "scripts" / "compare_eval.py"), f"--checkpoint={checkpoint}"]
            command += [f"--original={folder}", f"--data={args.data}", *BENCHMARKS]
            agree &= subprocess.run(command, check=False).returncode == 0
    if not agree:
        sys.exit("Facet and transformers disagree")


if __name__ == "__main__":
    main()
