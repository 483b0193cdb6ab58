"""What a layer remembers between calls, and what one call's tokens may see.

A token's `position` counts the earlier tokens of its document, so it sees exactly those of an age up to that.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers.cache_utils import Cache, DynamicCache, DynamicLayer

Window = int | str  # A number of tokens, or "full".


def ending_at(x: Tensor, ends: Tensor, length: int) -> Tensor:
    """From [batch, head, time, channel], the `length` steps before each row's end. Zeros lie before its start."""
    index = (ends[:, None] + torch.arange(-length, 0, device=x.device))[:, None, :, None]
    return x.take_along_dim(index.clamp(min=0), 2).masked_fill(index < 0, 0)


class Memory(DynamicLayer):
    """One block's part of a DynamicCache: recurrent states, and windows that end at each row's newest token.

    Padding leaves no trace in either. No tensor is changed in place.
    """

    def __init__(self) -> None:
        super().__init__()
        self.record_past = False  # Whether windows keep every token, so that they can be cropped.
        self.reset()

    def reset(self) -> None:
        self.length = 0  # With padding, as transformers counts.
        self.tensors: dict[str, Tensor] = {}
        self.real: Tensor | None = None  # Which of those were no padding, as long as all of them can be taken back.

    def get_seq_length(self) -> int:
        return self.length

    def activate_past_recording(self, **_: Any) -> None:
        self.record_past = True

    @property
    def is_croppable(self) -> bool:
        return self.record_past and (self.length == 0 or self.real is not None)

    def crop(self, length: int) -> None:
        """Keeps the first `length` tokens, or drops the last -length."""
        length = length if length > 0 else max(self.length + length, 0)
        if length >= self.length:
            return
        if self.real is None:
            raise ValueError(
                "this cache cannot be cropped, as a recurrent state or a rolling window has let go of earlier tokens; "
                "keep a copy.deepcopy() of it at the place to return to"
            )
        ends = self.length - self.real[:, length:].sum(1)
        self.tensors = {name: ending_at(x, ends, length) for name, x in self.tensors.items()}
        self.length, self.real = length, self.real[:, :length]

    def change_rows(self, change: Callable[[Tensor], Tensor]) -> None:
        self.tensors = {name: change(x) for name, x in self.tensors.items()}
        self.real = None if self.real is None else change(self.real)

    def batch_select_indices(self, indices: Tensor) -> None:
        self.change_rows(lambda x: x[torch.as_tensor(indices, device=x.device)])

    def reorder_cache(self, beam_idx: Tensor) -> None:
        self.batch_select_indices(beam_idx)

    def batch_repeat_interleave(self, repeats: int) -> None:
        self.change_rows(lambda x: x.repeat_interleave(repeats, 0))


def memories(cache: Cache, layers: int) -> list[Memory]:
    """The cache's layers. An empty DynamicCache, whoever made it, is given ours."""
    if not isinstance(cache, DynamicCache) or cache.offloading:
        raise ValueError(
            f"a Facet model needs a DynamicCache without offloading, and was given a {type(cache).__name__}; "
            "leave out cache_implementation, or pass DynamicCache()"
        )
    # Not isinstance(): each folder's copy of this module has a class of its own.
    if len(cache.layers) != layers or not all(hasattr(layer, "tensors") for layer in cache.layers):
        if cache.get_seq_length() > 0:
            raise ValueError("this cache was filled by another model or by prefix tuning; pass an empty DynamicCache()")
        cache.layers = [Memory() for _ in range(layers)]
    return list(cache.layers)


class Tokens:
    """The tokens of one call. The blocks get them `packed`: a recurrence cannot skip padding, so it moves to the end.

    `real` marks those that are no padding, and `first` those that start a document. Both are [batch, time] as x is,
    or None if the call can have no padding, or no such start.
    """

    def __init__(self, x: Tensor, real: Tensor | None, first: Tensor | None, memory: Memory | None) -> None:
        # Under torch.export and on the meta device there are no values to choose a short cut by.
        blind = x.is_meta or torch.compiler.is_compiling()
        padded, divided = real is not None and (blind or not real.all()), first is not None
        real = x.new_ones(x.shape[:2], dtype=torch.bool) if real is None else real
        first = torch.zeros_like(real) if first is None else first
        self.real, self.length = real, real.shape[1]
        self.order = (~real).int().argsort(dim=1, stable=True) if padded else None
        steps, seen = torch.arange(self.length, device=real.device), torch.zeros_like(real[:, :1], dtype=torch.long)
        continued = memory is not None and memory.length > 0
        if memory is not None and continued:
            seen = memory.tensors["seen"][:, 0, -1].to(real.device)
            if len(seen) != len(real):
                raise ValueError(f"the cache holds {len(seen)} sequences, but the input has {len(real)}")
        first = self.packed((first & real)[:, :, None])[:, :, 0]
        self.position = steps - torch.where(first, steps, -seen).cummax(1).values
        self.longest = self.length + (0 if memory is None else memory.length) if blind else int(self.position.max()) + 1
        divided = divided and (blind or bool(first[:, 1:].any()))
        self.plain = not continued and not divided  # Each token sees all before it, and no more.

    def packed(self, x: Tensor) -> Tensor:
        return x if self.order is None else x.take_along_dim(self.order[:, :, None].to(x.device), 1)

    def unpacked(self, x: Tensor, embeddings: Tensor) -> Tensor:
        """Padding gets its embeddings back: where it was moved to, it has seen the text that follows it."""
        if self.order is None:
            return x
        x = x.take_along_dim(self.order.argsort(1)[:, :, None].to(x.device), 1)
        return x.where(self.real[:, :, None].to(x.device), embeddings.to(x))


class Span:
    """One block's view of a call: its tokens, and the memory before and after them.

    The memory itself changes only in `commit`, so gradient checkpointing may run the block twice.
    """

    def __init__(self, tokens: Tokens, memory: Memory | None) -> None:
        self.tokens, self.memory, self.plain = tokens, memory, tokens.plain
        self.before = memory.tensors if memory is not None and memory.length > 0 else {}
        self.after: dict[str, Tensor] = {}
        self.lossless = memory is not None and (memory.length == 0 or memory.real is not None)

    @classmethod
    def of_whole_sequences(cls, x: Tensor) -> "Span":
        """For a block or mixer that is called by itself."""
        span = cls(Tokens(x, None, None, None), None)
        span.begin(x.device)
        return span

    def begin(self, device: torch.device) -> None:
        self.position = self.tokens.position.to(device)
        self.counts = None if self.tokens.order is None else self.tokens.real.sum(1).to(device)

    def reach(self, window: Window) -> int:
        """The most tokens that any query finds in that window."""
        return self.tokens.longest if window == "full" else min(int(window), self.tokens.longest)

    def sees(self, queries: slice, ages: Tensor) -> Tensor:
        """Which `ages`, [query, source], lie in the query's document and not after it: [batch, 1, query, source]."""
        position = self.position[:1] if self.plain else self.position
        return (ages >= 0) & (ages <= position[:, None, queries, None])

    def window(self, name: str, x: Tensor, window: Window) -> Tensor:
        """Puts the earlier tokens that the window needs before x, [batch, head, time, channel], and remembers both."""
        if self.memory is None or window == 1:
            return x
        if name in self.before:
            x = torch.cat([self.before[name].to(x.dtype), x], 2)
        keep = total = x.shape[2]
        if window != "full" and not self.memory.record_past and int(window) <= total:
            keep, self.lossless = int(window) - 1, False
        self.after[name] = self.newest(x, keep)
        return x

    def newest(self, x: Tensor, count: int) -> Tensor:
        if self.counts is not None:
            return ending_at(x, x.shape[2] - self.tokens.length + self.counts, count)
        return x if count == x.shape[2] else x[:, :, x.shape[2] - count :].clone()

    def without_padding(self, x: Tensor) -> Tensor:
        """Zeros in place of the padding of [batch, head, time, channel]."""
        if self.counts is None:
            return x
        return x.masked_fill(torch.arange(x.shape[2], device=x.device)[:, None] >= self.counts[:, None, None, None], 0)

    def state(self, name: str, keys: Tensor, values: Tensor) -> Tensor:
        """The recurrent state so far, [batch, head, key channel, value channel]."""
        return (
            self.before[name]
            if name in self.before
            else keys.new_zeros(*keys.shape[:2], keys.shape[3], values.shape[3])
        )

    def from_state(self, queries: slice, x: Tensor) -> Tensor:
        """Zeros where a query's document starts inside this chunk, so that the state before the chunk is not its own.

        x is [batch, head, query, channel], for these queries or for the last of them.
        """
        if self.plain:
            return x
        steps = torch.arange(queries.stop - queries.start, device=x.device)
        return x * (self.position[:, queries] > steps)[:, None, -x.shape[2] :, None]

    def keep_state(self, name: str, state: Tensor) -> None:
        if self.memory is not None:
            self.after[name], self.lossless = state, False

    def commit(self) -> None:
        if self.memory is None:
            return
        seen, real = (self.position + 1)[:, None, :, None], self.tokens.real.to(self.position.device)
        if "seen" in self.before:
            seen = torch.cat([self.before["seen"], seen], 2)
        if self.lossless and self.before:
            real = torch.cat([self.memory.real, real], 1)
        self.memory.tensors = self.after | {"seen": self.newest(seen, seen.shape[2] if self.lossless else 1)}
        self.memory.real = real if self.lossless else None
        self.memory.length += self.tokens.length
