"""Prints, as JSON, this CPU's large-GEMM rate: the best of PyTorch's products of two square matrices."""

import argparse
import json
import time

import torch

SIDE = 4096
ATTEMPTS = 6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("precision", choices=["fp32", "bf16"])
    dtype = torch.float32 if parser.parse_args().precision == "fp32" else torch.bfloat16
    a, b, c = torch.randn(3, SIDE, SIDE, dtype=dtype)
    seconds = []
    for _ in range(ATTEMPTS):
        start = time.perf_counter()
        torch.mm(a, b, out=c)
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"seconds": min(seconds), "gflops": 2 * SIDE**3 / min(seconds) / 1e9}))


if __name__ == "__main__":
    main()
