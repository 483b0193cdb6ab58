"""Reruns every speed comparison on this machine's CPU, and prints the tables of docs/speed.md.

Each program runs alone, on all cores, so leave the machine idle. On two cores the whole takes over an hour.
The comparisons of `eval` and `prepare` need data, and run only when it is given. That with another build needs one.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("FACET_BUILD_DIR", ROOT / "build"))
TRAINER = BUILD / "bin" / "trainer"
PEER = ROOT / "tests" / "reference" / "peer.py"
PAPER_WIDTH = ROOT / "tests" / "reference" / "paper_width.json"
GATED_HYBRID = ROOT / "tests" / "reference" / "gated_hybrid.json"
TINY = ROOT / "configs" / "tiny.json"

WORKLOADS = {
    "tiny": "Step of `tiny.json`",
    "step": "Step at the paper's width",
    "linsimp": "LinSimp layer",
    "winsimp": "WinSimp layer",
    "kda": "KDA layer",
    "attention": "Attention layer",
    "gated_deltanet": "Gated DeltaNet layer",
    "mamba2": "Mamba-2 layer",
}
FROM_TRANSFORMERS = ["gated_deltanet", "mamba2"]
PARTS = [*WORKLOADS, "rate", "long", "masking", "window", "build", "decode", "eval", "prepare"]
# How many passes one timing is the median of: more where they are short.
REPEATS = {"tiny": 25, "step": 1}
LAYER_REPEATS = 3
# A mode of the baseline whose first timing is within this factor of the fastest may be the best one.
CLOSE = 1.3
MODES = {
    "compiled fp32": ["--compile", "--fp32"],
    "eager fp32": ["--fp32"],
    "compiled bf16": ["--compile"],
    "eager bf16": [],
}
# The chunk sizes that transformers' layers try. Its defaults are 64 and, for Mamba-2, 256. Compiling takes minutes.
CHUNKS = {"eager": [32, 64, 128, 256], "compiled": [64]}
IN_CHUNKS = ", chunks of "
# Facet's switch, then those of PyTorch's two matrix libraries.
AVX2 = {"FACET_CPU_ISA": "avx2", "MKL_ENABLE_INSTRUCTIONS": "AVX2", "ONEDNN_MAX_CPU_ISA": "AVX2"}


class Failure(Exception):
    pass


@dataclass
class Measurement:
    report: dict[str, Any]
    peak_bytes: int

    @property
    def seconds(self) -> float:
        return float(self.report["seconds"])

    @property
    def gflops(self) -> float:
        return float(self.report["flops_per_token"] * self.report["tokens_per_second"] / 1e9)


def measure(label: str, command: list[object], avx2: bool = False) -> Measurement:
    words = [str(word) for word in command]
    with subprocess.Popen(words, stdout=subprocess.PIPE, env=os.environ | (AVX2 if avx2 else {})) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise Failure(f"{label} failed: {' '.join(words)}")
    result = Measurement(json.loads(output), usage.ru_maxrss * 1024)
    print(f"{label}{', AVX2' * avx2}: {result.seconds:.3f} s, {result.peak_bytes / 1e9:.2f} GB", file=sys.stderr)
    return result


def bench_command(config: object, *flags: object, trainer: Path = TRAINER) -> list[object]:
    return [trainer, "bench", "--config", config, "--set=train.device=cpu", "--json", *flags]


def bench(label: str, config: object, *flags: object, avx2: bool = False) -> Measurement:
    return measure(f"{label}, Facet", bench_command(config, *flags), avx2)


def config_of(workload: str) -> Path:
    return TINY if workload == "tiny" else GATED_HYBRID if workload in FROM_TRANSFORMERS else PAPER_WIDTH


def shape(workload: str, repeats: int = 0) -> list[str]:
    sizes = ["--batch=8", "--context=256"] if workload == "tiny" else ["--batch=1", "--context=2048"]
    layer = [] if workload in REPEATS else [f"--layer={workload}"]
    return [*sizes, f"--repeats={repeats or REPEATS.get(workload, LAYER_REPEATS)}", *layer]


def spelled_out(config: Path) -> Path:
    """The baseline reads plain JSON and knows no defaults. PAPER_WIDTH has them all."""
    if config != TINY:
        return config
    model = json.loads(re.sub(r"(?m)^//.*", "", config.read_text()))["model"]
    for key, value in json.loads(PAPER_WIDTH.read_text())["model"].items():
        model[key] = value | model[key] if isinstance(value, dict) else model.get(key, value)
    (path := BUILD / "tests" / config.name).write_text(json.dumps({"model": model}))
    return path


def pytorch(workload: str, mode: str, repeats: int = 0) -> Measurement:
    name, _, chunk = mode.partition(IN_CHUNKS)
    flags = MODES[name] + [f"--chunk={chunk}"] * bool(chunk)
    command: list[object] = [sys.executable, PEER, spelled_out(config_of(workload)), *shape(workload, repeats), *flags]
    return measure(f"{workload}, PyTorch {mode}", command)


def peak_gflops(precision: str, avx2: bool = False) -> float:
    """In fp32, the multiply-add peak. In bf16, the rate of PyTorch's largest products stands in for it."""
    command: list[object] = [BUILD / "tests" / "bench_peak"]
    if precision != "fp32":
        command = [sys.executable, ROOT / "scripts" / "gemm_rate.py", precision]
    return float(measure("peak", command, avx2).report["gflops"])


def with_range(values: list[float], style: str, unit: str = "") -> str:
    return f"{median(values):{style}}{unit} ({min(values):{style}} to {max(values):{style}})"


def print_table(header: list[str], rows: list[list[str]]) -> None:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    print("", lines[0], "|---" * len(header) + "|", *lines[1:], sep="\n", flush=True)


def try_modes(workload: str, modes: list[str]) -> dict[str, float]:
    """The seconds of each mode that can run here. This also fills the compile cache."""
    seconds = {}
    for mode in modes:
        try:
            seconds[mode] = pytorch(workload, mode, 5 if workload == "tiny" else 1).seconds
        except Failure as failure:
            print(f"\nLeft out, as {failure}")
    return seconds


def race(workload: str, modes: list[str], rounds: int) -> list[str]:
    """A shared machine's speed drifts, so the sides take turns, and each ratio is of two runs in the same round."""
    runs: dict[str, list[Measurement]] = {side: [] for side in (*modes[:1], "Facet", *modes[1:])}
    for turn in range(rounds):
        for side in reversed(runs) if turn % 2 else runs:
            runs[side].append(
                bench(workload, config_of(workload), *shape(workload)) if side == "Facet" else pytorch(workload, side)
            )
    ours = runs["Facet"]
    ratios = {mode: [a.seconds / b.seconds for a, b in zip(runs[mode], ours, strict=True)] for mode in modes}
    best = min(modes, key=lambda mode: median(ratios[mode]))
    seconds = {side: median(run.seconds for run in runs[side]) for side in runs}
    gigabytes = {side: median(run.peak_bytes for run in runs[side]) / 1e9 for side in runs}
    return [
        f"{seconds[best]:.2f} s ({best})",
        f"{seconds['Facet']:.2f} s",
        with_range(ratios[best], ".2f", "×"),
        # Around one layer, the baseline's memory is mostly PyTorch itself and an unused embedding.
        f"{gigabytes['Facet']:.2f} of {gigabytes[best]:.2f} GB" if workload in REPEATS else "",
    ]


def against_pytorch(workloads: list[str], modes: list[str], rounds: int) -> None:
    races, trials = [], []
    for workload in workloads:
        tried = try_modes(workload, modes)
        trials.append([WORKLOADS[workload], *(f"{tried[mode]:.2f} s" if mode in tried else "" for mode in modes)])
        ranked = sorted(tried, key=tried.__getitem__)
        if contenders := [mode for mode in ranked if tried[mode] <= CLOSE * tried[ranked[0]]]:
            races.append([WORKLOADS[workload], *race(workload, contenders, rounds)])
    print_table(["Forward and backward", "PyTorch at its best", "Facet", "Speed-up", "Peak memory"], races)
    print_table(["PyTorch, timed once", *modes], trials)


def share_of_peak(label: str, arguments: list[object], precision: str, avx2: bool, rounds: int) -> str:
    """A shared machine's speed drifts, so each round is held to the mean of the peaks just before and after it."""
    rates, shares, before = [], [], peak_gflops(precision, avx2)
    for _ in range(rounds):
        rates.append(bench(label, *arguments, avx2=avx2).gflops)
        after = peak_gflops(precision, avx2)
        shares.append(2 * rates[-1] / (before + after))
        before = after
    return f"{median(rates):.0f} GFLOP/s: {with_range(shares, '.0%') if rounds > 1 else format(shares[0], '.0%')}"


def against_peak(auto: dict[str, Any], workloads: list[str], rounds: int, deep: bool) -> None:
    columns = {"This CPU's best instructions": False} | ({"Forced to AVX2": True} if "avx512" in auto["device"] else {})
    rows = []
    for workload in workloads:
        arguments: list[object] = [config_of(workload), *shape(workload)]
        precisions = {avx2: "fp32" if avx2 else auto["precision"] for avx2 in columns.values()}
        shares = [share_of_peak(workload, arguments, precisions[avx2], avx2, rounds) for avx2 in precisions]
        rows.append([WORKLOADS[workload], *shares])
    if deep:
        arguments = ["kda_linsimp.json", "--set=train.recompute=none", "--repeats=1", "--warmups=0"]
        share = share_of_peak("kda_linsimp", arguments, auto["precision"], False, 1)
        rows.append(["One step of `kda_linsimp`, 24 layers", share, *[""] * (len(columns) - 1)])
    print_table(["Executed rate, and its share of the peak", *columns], rows)


def long_context(precision: str) -> None:
    rows, first, before = [], 0.0, peak_gflops(precision)
    for layout, batch, context in (("kda_linsimp", 8, 2048), ("kda_linsimp", 1, 16384), ("kda_hybrid", 1, 16384)):
        # A step takes minutes, so a warm-up would change nothing.
        flags = [
            "--set=train.recompute=block",
            f"--batch={batch}",
            f"--context={context}",
            "--repeats=1",
            "--warmups=0",
        ]
        speed = bench(f"{layout} at {context}", f"{layout}.json", *flags).report["tokens_per_second"]
        first = first or speed
        after = peak_gflops(precision)
        drift, before = f"{before:.0f}, {after:.0f}", after
        rows.append([f"`{layout}`", f"{batch} × {context:,}", f"{speed:.1f}", f"{speed / first:.0%}", drift])
    print_table(["24 layers, with recomputation", "Batch", "Tokens/s", "Against the first", "Peak before, after"], rows)


def cost_ratio(label: str, before: list[object], after: list[object], rounds: int) -> list[str]:
    """The time for each token of two commands that take turns, and the second's against the first's."""
    micros: list[list[float]] = [[], []]
    for turn in range(rounds):
        for side in (1, 0) if turn % 2 else (0, 1):
            run = measure(f"{label}, {('first', 'second')[side]}", (before, after)[side])
            micros[side].append(1e6 / run.report["tokens_per_second"])
    ratios = [second / first for first, second in zip(*micros, strict=True)]
    times = [f"{median(side):.0f} µs" for side in micros]
    return [label, *times, with_range(ratios, ".3f")]


def masking(workloads: list[str], rounds: int) -> None:
    rows = []
    for workload in workloads:
        plain = bench_command(config_of(workload), *shape(workload))
        masked = [*plain, "--set=train.mask_documents=true", "--document-length=500"]
        rows.append(cost_ratio(WORKLOADS[workload], plain, masked, rounds))
    print_table(["Time for each token", "Unmasked", "Documents of 500 tokens", "Ratio"], rows)


def window(rounds: int) -> None:
    layer = bench_command(PAPER_WIDTH, "--layer=attention", "--set=model.attention.window=512")
    short, long = [*layer, "--context=2048", "--repeats=8"], [*layer, "--context=16384", "--repeats=1"]
    row = cost_ratio("Attention layer, window 512", short, long, rounds)
    print_table(["Time for each token", "At 2,048", "At 16,384", "Ratio"], [row])


def against_build(other: Path, workloads: list[str], rounds: int) -> None:
    rows = []
    for workload in workloads:
        # Each build takes its own copy of the shipped config, as ours has sections that an older one does not know.
        flags = [TINY.name if workload == "tiny" else config_of(workload), *shape(workload)]
        theirs = bench_command(*flags, trainer=other / "bin" / "trainer")
        rows.append(cost_ratio(WORKLOADS[workload], theirs, bench_command(*flags), rounds))
    print_table(["Time for each token", "The other build", "This one", "Ratio"], rows)


def relay(*command: object) -> None:
    """Runs a comparison that prints its own table."""
    print(flush=True)
    words = [str(word) for word in command]
    if subprocess.run(words, check=False).returncode != 0:
        raise Failure(f"this failed: {' '.join(words)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part; may be repeated")
    parser.add_argument("--mode", choices=list(MODES), action="append", help="try only these modes of the baseline")
    parser.add_argument("--chunk", type=int, action="append", help="try transformers' layer only in these chunks")
    parser.add_argument(
        "--workload",
        choices=list(WORKLOADS),
        action="append",
        help="time only these in the parts rate, masking and build",
    )
    parser.add_argument("--build", type=Path, metavar="DIR", help="another build of Facet, to time this one against")
    parser.add_argument("--rounds", type=int, default=5, help="the turns that Facet and the baseline each take")
    parser.add_argument("--eval", nargs=2, metavar=("CHECKPOINT", "DIR"), help="a model, and the tasks to score it on")
    parser.add_argument("--prepare", nargs=2, metavar=("INPUT", "TOKENIZER"), help="documents, and a tokenizer")
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    for part in {"build", "eval", "prepare"}.intersection(args.only or []):
        if not getattr(args, part):
            parser.error(f"--only {part} needs --{part}")
    if not TRAINER.exists():
        sys.exit(f"{TRAINER} is missing; run scripts/test.sh first, or set FACET_BUILD_DIR")
    parts = args.only or PARTS
    auto = bench("attention", PAPER_WIDTH, *shape("attention", 1)).report
    program = subprocess.run([TRAINER, "--version"], capture_output=True, text=True, check=True).stdout.strip()
    libraries = subprocess.run(["ldd", TRAINER], capture_output=True, text=True, check=True).stdout.split()
    onednn = next((Path(word).resolve().name for word in libraries if "/libdnnl" in word), "oneDNN")
    print(f"{auto['device']}; {program} in {auto['precision']}, with {onednn}; PyTorch {version('torch')}.", flush=True)
    # Without bf16 instructions PyTorch emulates them, at under half the speed of fp32.
    modes = args.mode or [mode for mode in MODES if "fp32" in mode or auto["precision"] == "bf16"]
    paper_workloads = [workload for workload in WORKLOADS if workload not in FROM_TRANSFORMERS]
    if workloads := [workload for workload in paper_workloads if workload in parts]:
        against_pytorch(workloads, modes, args.rounds)
    if workloads := [workload for workload in FROM_TRANSFORMERS if workload in parts]:
        chunked = [f"{mode}{IN_CHUNKS}{chunk}" for mode in modes for chunk in args.chunk or CHUNKS[mode.split()[0]]]
        against_pytorch(workloads, chunked, args.rounds)
    if "rate" in parts:
        against_peak(auto, args.workload or list(WORKLOADS), args.rounds, deep=not args.workload)
    if "long" in parts:
        long_context(auto["precision"])
    if "masking" in parts:
        masking(args.workload or list(WORKLOADS), args.rounds)
    if "window" in parts:
        window(args.rounds)
    if "build" in parts and args.build:
        against_build(args.build, args.workload or paper_workloads, args.rounds)
    if "decode" in parts:
        for config in (PAPER_WIDTH, "kda_linsimp.json"):
            relay(BUILD / "tests" / "bench_decode", config)
    if "eval" in parts and args.eval:
        relay(
            sys.executable, ROOT / "scripts" / "compare_eval.py", "--checkpoint", args.eval[0], "--data", args.eval[1]
        )
    if "prepare" in parts and args.prepare:
        source, tokenizer = args.prepare
        script = ROOT / "scripts" / "bench_prepare.py"
        relay(sys.executable, script, "speed", source, "--tokenizer", tokenizer, "--trainer", TRAINER)


if __name__ == "__main__":
    try:
        main()
    except Failure as error:
        sys.exit(str(error))
