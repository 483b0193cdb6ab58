"""Writes a few valid inputs for each fuzzer to start from: seeds.py FOLDER."""

import bz2
import gzip
import json
import lzma
import struct
import sys
from pathlib import Path

from tokenizer_seeds import encode_seeds, tokenizer_seeds

ROOT = Path(__file__).resolve().parents[2]


def shard_seeds() -> list[bytes]:
    def case(content: bytes, side: bytes = b"", choice: int = 0) -> bytes:
        return struct.pack("<BH", choice, len(side)) + side + content

    tokens = struct.pack("<4H", 1, 2, 3, 4)
    npy = b"{'descr': '<u2', 'fortran_order': False, 'shape': (4,), }\n"
    index = b"MMIDIDX\0\0" + struct.pack("<QBQQ2i2q3q", 1, 8, 2, 3, 1, 3, 0, 2, 0, 1, 2)
    return [
        case(struct.pack("<3i", 20240520, 1, 4).ljust(1024, b"\0") + tokens),
        case(struct.pack("<3i", 20240801, 7, 2).ljust(1024, b"\0") + tokens),
        case(b"\x93NUMPY\1\0" + struct.pack("<H", len(npy)) + npy + tokens),
        case(b"\x93NUMPY\2\0" + struct.pack("<I", len(npy)) + npy + tokens),
        case(tokens, index),
        case(tokens, b"gpt2|2\n4\n4.00 T", choice=0x10),
        case(tokens, struct.pack("<2Q", 1, 4), choice=0x30),
        case(tokens, struct.pack("<2Q", 1, 2), choice=0x30),
    ]


def safetensors_seeds() -> list[bytes]:
    header = json.dumps(
        {
            "__metadata__": {"format": "pt"},
            "a": {"dtype": "F32", "shape": [2, 1], "data_offsets": [0, 8]},
            "b": {"dtype": "BF16", "shape": [], "data_offsets": [8, 10]},
        }
    ).encode()
    return [struct.pack("<Q", len(header)) + header + bytes(10)]


def config_seeds() -> list[bytes]:
    every_mixer = {
        "model": {
            "layout": ["attention", "kda", "linsimp", "winsimp"],
            "tie_embeddings": False,
            "attention": {"rope_base": 1e4},
            "linsimp": {"window": "full", "gate": "channel", "orientations": 2},
        },
        "data": {"train": ["a*", "b"], "format": "npy", "shuffle": False},
        "train": {"tokens": "2.7B", "micro_batch": "auto", "init_from": None, "seed": 1, "recompute": "block"},
        "optimizer": {"betas": [0.9, 0.95], "clip": 0},
        "schedule": {"shape": "cosine", "final_ratio": 0.1},
    }
    return [
        (ROOT / "configs" / "tiny.json").read_bytes(),
        b'{"data": {"mix": {"a": {"train": "a", "val": ["b"], "weight": 3}, "b": {"train": "c", "format": "npy"}}}}',
        json.dumps(every_mixer).encode(),
        b'{"model": {"layout": ["kda"]}}\0train.steps=5\0model.kda={"conv_size": 2}\0name=x',
    ]


def import_seeds() -> list[bytes]:
    rope = {"rope_type": "default", "rope_theta": 1e6, "partial_rotary_factor": 0.25}
    hybrid = {"num_hidden_layers": 2, "layer_types": ["linear_attention", "full_attention"], "rope_parameters": rope}
    configs = [
        {"model_type": "llama", "hidden_size": 64, "num_attention_heads": 2, "head_dim": None, "rope_scaling": None},
        {"model_type": "mistral", "sliding_window": 8, "max_position_embeddings": 96, "hidden_act": "silu"},
        {"model_type": "qwen3", "use_sliding_window": True, "max_window_layers": 1, "num_key_value_heads": 2},
        {"model_type": "qwen3_5", "text_config": hybrid, "tie_word_embeddings": True},
        {"model_type": "mamba2", "time_step_limit": [0.0, float("inf")], "n_groups": 1},
        {"model_type": "facet", "facet_export_version": 2, "facet": {"layout": ["kda"]}, "document_token": 1},
    ]
    return [json.dumps(config).encode() for config in configs]


def documents_seeds() -> list[bytes]:
    records = [{"text": "caf\u00e9 \ud83c", "a": {"b": "x"}, "ids": [5, 1, 7]}, {"title": "\ud83c", "text": "b"}]
    lines = "\n".join(map(json.dumps, records)).encode()
    table = b'id,text,ids\r\n1,"a ""b"",\nc","[5, 7]"\r\n2,d,[]\r\n'
    text = b"a\nb\n\n c\n<|endoftext|>\nd <|endoftext|>\n"
    return [
        *(bytes([choice]) + lines for choice in (0, 9, 17)),
        *(b"\0" + compress(lines) for compress in (gzip.compress, lzma.compress, bz2.compress)),
        b"\1" + json.dumps(records, indent=1).encode(),
        b"\1" + "\n".join(json.dumps(record, indent=1) for record in records).encode("utf-16"),
        *(bytes([choice]) + table for choice in (2, 18, 0x80)),
        b"\3" + table.replace(b",", b"\t"),
        b"\x80sep=;\ntokens;loss\n1.234,5;350M\n",
        *(bytes([choice]) + text for choice in (4, 5, 6, 0x24)),
    ]


if __name__ == "__main__":
    for name, seeds in {
        "shard": shard_seeds(),
        "safetensors": safetensors_seeds(),
        "config": config_seeds(),
        "import": import_seeds(),
        "documents": documents_seeds(),
        "tokenizer": tokenizer_seeds(),
        "encode": encode_seeds(Path(sys.argv[1])),
    }.items():
        folder = Path(sys.argv[1]) / name
        folder.mkdir(parents=True, exist_ok=True)
        for number, seed in enumerate(seeds):
            (folder / f"seed_{number}").write_bytes(seed)
