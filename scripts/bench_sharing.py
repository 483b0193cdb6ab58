#!/usr/bin/env python3
"""Times a CPU trainer with its default threads on an idle machine, beside a busy loop, and beside a second trainer.

Each rate is divided by that of one thread on the idle machine in the same round, so that a change in the machine's
speed affects both. A measurement is taken again if other processes than these used over a tenth of a core during it.
Arguments that this script does not know, such as --repeats, go to `trainer bench`.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ATTEMPTS = 20
DEFAULTS = {name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_", "KMP_"))}


@contextlib.contextmanager
def beside(neighbour: list[str]) -> Iterator[None]:
    if not neighbour:
        yield
        return
    with subprocess.Popen(neighbour, env=DEFAULTS, stdout=subprocess.DEVNULL) as process:
        try:
            time.sleep(0.2)
            yield
            if process.poll() is not None:
                raise SystemExit(f"{neighbour[0]} ended before the measurement did")
        finally:
            process.kill()


def strangers_seconds() -> float:
    """The processor time so far of everything but this script and its finished children, stolen time included."""
    user, nice, system, _, _, irq, softirq, steal = map(int, Path("/proc/stat").read_text().split()[1:9])
    return (user + nice + system + irq + softirq + steal) / os.sysconf("SC_CLK_TCK") - sum(os.times()[:4])


def rate(command: list[str], neighbour: list[str], **variables: str) -> float:
    for _ in range(ATTEMPTS):
        began, strangers = time.monotonic(), strangers_seconds()
        with beside(neighbour):
            output = subprocess.run(command, env=DEFAULTS | variables, stdout=subprocess.PIPE, check=True)
        disturbance = (strangers_seconds() - strangers) / (time.monotonic() - began)
        if disturbance <= 0.1:
            return float(json.loads(output.stdout)["tokens_per_second"])
        print(f"  again, as other processes used {disturbance:.2f} cores", flush=True)
    raise SystemExit("the machine is too busy to measure")


def spread(ratios: list[float]) -> str:
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trainer", type=Path, default=ROOT / "build/bin/trainer")
    parser.add_argument("--against", type=Path, help="another build's trainer, to time in the same rounds")
    parser.add_argument("--config", default="tiny.json")
    parser.add_argument("--batch", default="8")
    parser.add_argument("--rounds", type=int, default=7)
    args, extra = parser.parse_known_args()

    def bench(trainer: Path) -> list[str]:
        return [str(trainer), "bench", "--config", args.config, "--batch", args.batch, "--set=train.device=cpu"]

    trainers = [args.trainer, args.against] if args.against else [args.trainer]
    ratios: dict[tuple[Path, str], list[float]] = defaultdict(list)
    for number in range(args.rounds):
        one_thread = rate([*bench(args.trainer), "--json", *extra], [], OMP_NUM_THREADS="1")
        print(f"round {number + 1}: one thread does {one_thread:.0f} tokens/s", flush=True)
        for setting in ("idle", "beside a busy loop", "beside a second trainer"):
            for trainer in trainers[:: -1 if number % 2 else 1]:
                neighbours = {
                    "beside a busy loop": ["sh", "-c", "while :; do :; done"],
                    "beside a second trainer": [*bench(trainer), "--repeats=100000"],
                }
                measured = rate([*bench(trainer), "--json", *extra], neighbours.get(setting, []))
                print(f"  {trainer}, {setting}: {measured:.0f} tokens/s", flush=True)
                ratios[trainer, setting].append(measured / one_thread)

    for (trainer, setting), values in ratios.items():
        print(f"{trainer}, {setting}: {spread(values)} times one thread's rate")
    if args.against:
        pairs = zip(ratios[args.trainer, "idle"], ratios[args.against, "idle"], strict=True)
        print(f"idle: {spread([ours / theirs for ours, theirs in pairs])} times the rate of {args.against}")


if __name__ == "__main__":
    main()
