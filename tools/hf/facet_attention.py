"""Softmax attention."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .facet_common import Mixer, Options, ages, chunks, share

WINDOWED_QUERIES = 256  # At a time, so that a mask does not grow with the sequence.


def rope(x: Tensor, turned: int, base: float) -> Tensor:
    """Turns the first `turned` channels, as pairs that lie turned / 2 apart."""
    rates = base ** (torch.arange(0, turned, 2).double() / -turned)
    angle = torch.outer(torch.arange(x.shape[2]).double(), rates)
    cos, sin = (part.float().to(x.device) for part in (angle.cos(), angle.sin()))
    low, high, rest = x.tensor_split([turned // 2, turned], -1)
    return torch.cat([low * cos - high * sin, high * cos + low * sin, rest], -1)


def attention(q: Tensor, k: Tensor, v: Tensor, window: int | str) -> Tensor:
    if window == "full":
        return F.scaled_dot_product_attention(q, k, v, is_causal=True)
    reach, out = int(window), []
    for t in chunks(q.shape[2], WINDOWED_QUERIES):
        near = slice(max(t.start + 1 - reach, 0), t.stop)
        age = ages(t, near, q.device)
        out.append(F.scaled_dot_product_attention(q[:, :, t], k[:, :, near], v[:, :, near], (age >= 0) & (age < reach)))
    return torch.cat(out, 2)


class Layer(Mixer):
    def __init__(self, model: Options, options: Options) -> None:
        options = {"kv_heads": options["heads"]} | options
        width = options["heads"] * options["head_dim"]
        super().__init__(model, options, width)
        self.add_streams("q", width)
        self.add_streams("kv", options["kv_heads"] * self.dim)
        if options["qk_norm"]:
            self.q_norm, self.k_norm = (nn.RMSNorm(self.dim, model["norm_eps"]) for _ in range(2))
        if options["gate"] == "channel":
            self.gate_proj = nn.Linear(self.d_model, width, bias=False)

    def mix(self, x: Tensor) -> Tensor:
        q = self.stream("q", x, self.heads)
        k, v = (self.stream(name, x, self.options["kv_heads"]) for name in "kv")
        if self.options["qk_norm"]:
            q, k = self.q_norm(q.to(x.dtype)), self.k_norm(k.to(x.dtype))
        if turned := round(self.options["rope_fraction"] * self.dim):
            q, k = (rope(y, turned, self.options["rope_base"]) for y in (q, k))
        q, k, v = (share(y.to(x.dtype), self.heads) for y in (q, k, v))
        o = attention(q, k, v, self.options["window"])
        return o * self.stream("gate", x, self.heads).sigmoid() if self.options["gate"] == "channel" else o
