#!/usr/bin/env python3
"""Times one token of an export's generate() at an early and a late position, in fp32 on the CPU.

The two positions take turns, so that a change in the machine's speed affects both.
"""

import argparse
import copy
import itertools
import statistics
import time
from pathlib import Path
from typing import Any

import torch
import transformers

TOKENS = 8  # Timed in each turn.


def load(folder: Path, layers: int | None) -> Any:
    if layers is None:
        return transformers.AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
    config = transformers.AutoConfig.from_pretrained(folder, trust_remote_code=True)
    config.facet_layers = list(itertools.islice(itertools.cycle(config.facet_layers), layers))
    config.num_hidden_layers = layers
    return transformers.AutoModelForCausalLM.from_config(config, trust_remote_code=True).eval()


def seconds_between_tokens(model: Any, ids: Any, cache: Any) -> list[float]:
    """They include all that generate() does for a token, not only the model."""
    times = []

    def clock(_ids: Any, scores: Any) -> Any:
        times.append(time.perf_counter())
        return scores

    count = {"min_new_tokens": TOKENS + 1, "max_new_tokens": TOKENS + 1}
    mask, cache = torch.ones_like(ids), copy.deepcopy(cache)
    model.generate(ids, attention_mask=mask, past_key_values=cache, logits_processor=[clock], do_sample=False, **count)
    return [later - earlier for earlier, later in itertools.pairwise(times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export", type=Path, help="a folder that `trainer export` wrote")
    parser.add_argument("--positions", type=int, nargs=2, default=[128, 2048])
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--layers", type=int, help="repeats the export's layers to this depth, with random weights")
    args = parser.parse_args()

    torch.manual_seed(0)
    model, starts = load(args.export, args.layers).requires_grad_(False), []
    model.config.document_token = None  # A random one would start the text again.
    for position in args.positions:
        ids, cache = torch.randint(model.config.vocab_size, (1, position)), transformers.DynamicCache()
        for part in ids[:, :-1].split(512, 1):
            model(part, past_key_values=cache, logits_to_keep=1)
        starts.append((ids, cache))
    seconds: list[list[float]] = [[], []]
    for _ in range(args.turns):
        for seen, start in zip(seconds, starts, strict=True):
            seen += seconds_between_tokens(model, *start)
    medians = [statistics.median(seen) for seen in seconds]
    print(f"{model.num_parameters():,} parameters, {torch.get_num_threads()} threads")
    for position, median in zip(args.positions, medians, strict=True):
        print(f"a token at position {position:,}: {1000 * median:.1f} ms")
    print(f"ratio: {medians[1] / medians[0]:.2f}")


if __name__ == "__main__":
    main()
