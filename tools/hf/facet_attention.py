"""Softmax attention."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .facet_cache import Span, Window
from .facet_common import Mixer, Options, chunks, nearby, share

MASKED_QUERIES = 256  # At a time, so that a mask does not grow with the sequence.


def rope(x: Tensor, position: Tensor, turned: int, base: float) -> Tensor:
    """Turns the first `turned` channels, as pairs that lie turned / 2 apart."""
    device = "cpu" if x.device.type == "mps" else x.device  # Apple's GPUs have no float64.
    rates = base ** (torch.arange(0, turned, 2, device=device).double() / -turned)
    angle = position.to(device)[:, None, :, None] * rates
    cos, sin = (part.float().to(x.device) for part in (angle.cos(), angle.sin()))
    low, high, rest = x.tensor_split([turned // 2, turned], -1)
    return torch.cat([low * cos - high * sin, high * cos + low * sin, rest], -1)


def attention(span: Span, q: Tensor, k: Tensor, v: Tensor, window: Window) -> Tensor:
    k, v = span.window("k", k, window), span.window("v", v, window)
    heads, reach, out = q.shape[1], span.reach(window), []
    if span.plain and reach == q.shape[2]:
        return F.scaled_dot_product_attention(q, share(k, heads), share(v, heads), is_causal=True)
    for t in chunks(q.shape[2], MASKED_QUERIES):
        near, seen = nearby(span, t, reach, k)
        out.append(F.scaled_dot_product_attention(q[:, :, t], *(share(y[:, :, near], heads) for y in (k, v)), seen))
    return torch.cat(out, 2)


class Layer(Mixer):
    recurrent = False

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

    def mix(self, x: Tensor, span: Span) -> Tensor:
        q = self.stream("q", x, span, self.heads)
        k, v = (self.stream(name, x, span, self.options["kv_heads"]) for name in "kv")
        if self.options["qk_norm"]:
            q, k = self.q_norm(q.to(x.dtype)), self.k_norm(k.to(x.dtype))
        if turned := round(self.options["rope_fraction"] * self.dim):
            position = span.position[:1] if span.plain else span.position
            q, k = (rope(y, position, turned, self.options["rope_base"]) for y in (q, k))
        o = attention(span, q.to(x.dtype), k.to(x.dtype), v.to(x.dtype), self.options["window"])
        return o * self.stream("gate", x, span, self.heads).sigmoid() if self.options["gate"] == "channel" else o
