"""Prints, as JSON, this CPU's large-GEMM rate: the median of PyTorch's products of two square matrices."""

import argparse
import json
import statistics
import time

import torch

SIDE = 4096
REPEATS = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("precision", choices=["fp32", "bf16"])
    dtype = torch.float32 if parser.parse_args().precision == "fp32" else torch.bfloat16
    a, b, c = torch.randn(3, SIDE, SIDE, dtype=dtype)
    seconds = []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        torch.mm(a, b, out=c)
        seconds.append(time.perf_counter() - start)
    median = statistics.median(seconds[1:])
    print(json.dumps({"seconds": median, "gflops": 2 * SIDE**3 / median / 1e9}))


if __name__ == "__main__":
    main()
