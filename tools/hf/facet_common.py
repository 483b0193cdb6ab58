"""What the mixers share. Each kind's module defines `Layer`, a Mixer, and imports no module of Facet's but this.

The cores take and return fp32 [batch, head, time, channel], and work through a chunk of queries at a time.
"""

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Options = dict[str, Any]


def chunks(length: int, size: int = 16) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def ages(queries: slice, sources: slice, device: torch.device) -> Tensor:
    """How far each source lies before each query."""
    positions = [torch.arange(part.start, part.stop, device=device) for part in (queries, sources)]
    return positions[0][:, None] - positions[1]


def anchors(queries: slice, window: int | str, q: Tensor, r: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each query's q * r_c and u_c over its window, and which of those anchors lie before the sequence."""
    size = queries.stop if window == "full" else min(int(window), queries.stop)
    index = ages(queries, slice(0, size), q.device)
    rows = index.clamp(min=0)
    return q[:, :, queries, None] * r[:, :, rows], u[:, :, rows], index[:, :, None] < 0


def delta_rule(q: Tensor, k: Tensor, v: Tensor, log_decay: Tensor, beta: Tensor) -> Tensor:
    state, out = q.new_zeros(*q.shape[:2], k.shape[-1], v.shape[-1]), []
    for t in chunks(q.shape[2]):
        g = log_decay[:, :, t].cumsum(2)
        later = ages(t, t, q.device)[:, :, None] < 0
        faded = (g[:, :, :, None] - g[:, :, None]).masked_fill(later, -torch.inf).exp() * k[:, :, None, t]
        overlaps = faded @ torch.stack([q[:, :, t], k[:, :, t]], -1)
        error = beta[:, :, t] * (v[:, :, t] - (k[:, :, t] * g.exp()) @ state)
        new = torch.linalg.solve_triangular(beta[:, :, t] * overlaps[..., 1], error, upper=False, unitriangular=True)
        out.append((q[:, :, t] * g.exp()) @ state + overlaps[..., 0] @ new)
        state = g[:, :, -1:].mT.exp() * state + faded[:, :, -1].mT @ new
    return torch.cat(out, 2) * q.shape[-1] ** -0.5


def unit(x: Tensor) -> Tensor:
    return x * torch.rsqrt(x.square().sum(-1, keepdim=True) + 1e-6)


def split(x: Tensor, heads: int) -> Tensor:
    return x.float().unflatten(-1, (heads, -1)).transpose(1, 2)


def share(x: Tensor, heads: int) -> Tensor:
    """Repeats each head for the neighbours that it serves, to `heads` in all."""
    return x.repeat_interleave(heads // x.shape[1], 1)


class CausalConv(nn.Conv1d):
    """Depthwise, over [batch, time, channel]."""

    def __init__(self, width: int, taps: int) -> None:
        super().__init__(width, width, taps, padding=taps - 1, groups=width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.mT)[..., : x.shape[1]].mT


class Mixer(nn.Module):
    """The input convolution and the output projection, around a kind's `mix`."""

    def __init__(self, model: Options, options: Options, out_width: int) -> None:
        super().__init__()
        self.options, self.d_model = options, model["d_model"]
        self.heads, self.dim = options["heads"], options["head_dim"]
        self.input_conv = CausalConv(self.d_model, options["input_conv"]) if options["input_conv"] else None
        self.o_proj = nn.Linear(out_width, self.d_model, bias=False)

    def add_streams(self, names: str, width: int, taps: int = 0) -> None:
        """A projection for each letter, and with `taps` a convolution and SiLU after it."""
        for name in names:
            self.add_module(f"{name}_proj", nn.Linear(self.d_model, width, bias=False))
            if taps:
                self.add_module(f"{name}_conv1d", CausalConv(width, taps))

    def stream(self, name: str, x: Tensor, heads: int) -> Tensor:
        y, conv = self.get_submodule(f"{name}_proj")(x), getattr(self, f"{name}_conv1d", None)
        return split(y if conv is None else F.silu(conv(y)), heads)

    def mix(self, x: Tensor) -> Tensor:
        """From [batch, time, d_model] to [batch, head, time, channel]."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        o = self.mix(x if self.input_conv is None else x + self.input_conv(x))
        return self.o_proj(o.to(x.dtype).transpose(1, 2).flatten(2))


class Simplicial(Mixer):
    """The streams, norm and gate of 2-simplicial attention, around a kind's `core`."""

    def __init__(self, model: Options, options: Options) -> None:
        width = options["heads"] * options["head_dim"]
        super().__init__(model, options, width)
        self.add_streams("qkrvu", width)
        self.tau = nn.Parameter(torch.zeros(self.heads))
        self.o_norm = nn.RMSNorm(self.dim, model["norm_eps"])
        if options["gate"] == "channel":
            self.gate_proj = nn.Linear(self.d_model, width)
        else:
            self.gamma = nn.Parameter(torch.zeros(self.heads))

    def core(self, q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor) -> Tensor:
        raise NotImplementedError

    def mix(self, x: Tensor) -> Tensor:
        q, k, r, v, u = (self.stream(name, x, self.heads) for name in "qkrvu")
        o = self.core(unit(q) * self.tau[:, None, None], unit(k), unit(r), v, u)
        gate = self.stream("gate", x, self.heads) if self.options["gate"] == "channel" else self.gamma[:, None, None]
        return self.o_norm(o.to(x.dtype)) * gate.sigmoid()
