"""A model may have more rows of embeddings than its tokenizer has ids. The spare ones spell nothing."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import LogitsProcessor


class OnlyIdsBelow(LogitsProcessor):
    def __init__(self, limit: int) -> None:
        self.limit = limit

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        return scores.masked_fill(torch.arange(scores.shape[-1], device=scores.device) >= self.limit, -torch.inf)


def size_of_saved_tokenizer(folder: Path) -> int | None:
    """One more than the largest id of the tokenizer in that folder, if it has one. No code of the folder is run."""

    def read(name: str) -> Any:
        return json.loads((folder / name).read_bytes()) if (folder / name).is_file() else {}

    if file := read("tokenizer.json"):
        pieces = file["model"]["vocab"]
        ids = [max(pieces.values()) if isinstance(pieces, dict) else len(pieces) - 1]
        ids += [token["id"] for token in file.get("added_tokens", [])]
    elif (folder / "tokenizer.model").is_file():
        try:
            import sentencepiece

            ids = [sentencepiece.SentencePieceProcessor(str(folder / "tokenizer.model")).get_piece_size() - 1]
        except (ImportError, OSError, RuntimeError):  # The model needs no tokenizer to load.
            return None
    else:
        return None
    return 1 + max(map(int, [*ids, *read("tokenizer_config.json").get("added_tokens_decoder", {})]))
