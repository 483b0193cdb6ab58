"""What the mixers share. Each kind's module defines `Layer`, a Mixer, and imports only this module and the cache's.

The cores take and return fp32 [batch, head, time, channel], and work through a chunk of queries at a time.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .facet_cache import Span

Options = dict[str, Any]

CLOSED_GATE = -2  # Where the gates of 2-simplicial attention start.


def chunks(length: int, size: int = 16) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def ages(queries: slice, sources: slice, device: torch.device) -> Tensor:
    """How far each source lies before each query."""
    positions = [torch.arange(part.start, part.stop, device=device) for part in (queries, sources)]
    return positions[0][:, None] - positions[1]


def nearby(span: Span, queries: slice, reach: int, sources: Tensor) -> tuple[slice, Tensor]:
    """The part of `sources`, a window's tokens, that lies within reach of the queries, and which of it each sees."""
    earlier = sources.shape[2] - span.tokens.length
    own = slice(queries.start + earlier, queries.stop + earlier)
    near = slice(max(own.start + 1 - reach, 0), own.stop)
    age = ages(own, near, sources.device)
    return near, span.sees(queries, age) & (age < reach)


def anchors(span: Span, queries: slice, reach: int, q: Tensor, r: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each query's q * r_c and u_c over its window, and which of those anchors lie before its document."""
    earlier = r.shape[2] - q.shape[2]
    own = slice(queries.start + earlier, queries.stop + earlier)
    size = min(reach, own.stop)
    rows = ages(own, slice(0, size), q.device).clamp(min=0)
    outside = ~span.sees(queries, torch.arange(size, device=q.device))
    return q[:, :, queries, None] * r[:, :, rows], u[:, :, rows], outside[..., None]


def without_autocast(core: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a core whose first argument is its Span. States and decays stay fp32, as in training."""

    @functools.wraps(core)
    def exact(span: Span, *args: Any) -> Tensor:
        device = span.position.device.type
        active = device != "meta" and torch.is_autocast_enabled(device)
        with torch.autocast(device, enabled=False) if active else contextlib.nullcontext():
            return core(span, *(x.float() if isinstance(x, Tensor) else x for x in args))

    return exact


@without_autocast
def delta_rule(span: Span, q: Tensor, k: Tensor, v: Tensor, log_decay: Tensor, beta: Tensor) -> Tensor:
    log_decay, beta = span.without_padding(log_decay), span.without_padding(beta)
    state, out = span.state("state", k, v), []
    for t in chunks(q.shape[2]):
        g = log_decay[:, :, t].cumsum(2)
        carried = span.from_state(t, g.exp())
        unseen = ~span.sees(t, ages(t, t, q.device))[..., None]
        faded = (g[:, :, :, None] - g[:, :, None]).masked_fill(unseen, -torch.inf).exp() * k[:, :, None, t]
        overlaps = faded @ torch.stack([q[:, :, t], k[:, :, t]], -1)
        error = beta[:, :, t] * (v[:, :, t] - (k[:, :, t] * carried) @ state)
        new = torch.linalg.solve_triangular(beta[:, :, t] * overlaps[..., 1], error, upper=False, unitriangular=True)
        out.append((q[:, :, t] * carried) @ state + overlaps[..., 0] @ new)
        state = carried[:, :, -1:].mT * state + faded[:, :, -1].mT @ new
    span.keep_state("state", state)
    return torch.cat(out, 2) * q.shape[-1] ** -0.5


def unit(x: Tensor) -> Tensor:
    return x * torch.rsqrt(x.square().sum(-1, keepdim=True) + 1e-6)


def split(x: Tensor, heads: int) -> Tensor:
    return x.float().unflatten(-1, (heads, -1)).transpose(1, 2)


def share(x: Tensor, heads: int) -> Tensor:
    """Repeats each head for the neighbours that it serves, to `heads` in all."""
    return x if x.shape[1] == heads else x.repeat_interleave(heads // x.shape[1], 1)


def residual_linear(model: Options, width: int) -> nn.Linear:
    """A projection onto the residual stream, which starts smaller in a deeper model."""
    linear = nn.Linear(width, model["d_model"], bias=False)
    linear.start_scale = (2 * model["n_layers"]) ** -0.5
    return linear


def starting_value(module: nn.Module, name: str, like: Tensor, spread: float) -> Tensor:
    """For one of the module's own tensors, from the distribution that Facet starts it with."""
    x = torch.empty(like.shape, dtype=torch.float32, device=like.device)
    if isinstance(module, Mixer):
        return module.starting_value(name, x)
    if name == "bias":
        return x.fill_(getattr(module, "start_bias", 0))
    if isinstance(module, nn.RMSNorm):
        return x.fill_(getattr(module, "start_scale", 1))
    if isinstance(module, nn.Conv1d):
        return x.uniform_(-1, 1) * x.shape[-1] ** -0.5
    return x.normal_(0, spread * getattr(module, "start_scale", 1))


class CausalConv(nn.Conv1d):
    """Depthwise, over [batch, time, channel]. Its last inputs are remembered under `name`."""

    def __init__(self, name: str, width: int, taps: int, bias: bool = False) -> None:
        super().__init__(width, width, taps, padding=taps - 1, groups=width, bias=bias)
        self.name = name

    def forward(self, x: Tensor, span: Span) -> Tensor:
        length, taps = x.shape[1], self.kernel_size[0]
        x = span.window(self.name, x[:, None], taps)[:, 0]
        if span.plain:
            return super().forward(x.mT)[..., :length].mT
        inputs = F.pad(x, (0, 0, length + taps - 1 - x.shape[1], 0)).float().unfold(1, taps, 1).mT
        seen = span.sees(slice(0, length), torch.arange(taps - 1, -1, -1, device=x.device))[:, 0, :, :, None]
        y = (inputs * self.weight[:, 0].T * seen).sum(2)
        return (y if self.bias is None else y + self.bias).to(x.dtype)


class Mixer(nn.Module):
    """The input convolution and the output projection, around a kind's `mix`."""

    recurrent = True  # Whether it sums tokens into a state, from which they cannot be taken back.

    def __init__(self, model: Options, options: Options, out_width: int) -> None:
        super().__init__()
        self.options, self.d_model = options, model["d_model"]
        self.heads, self.dim = options["heads"], options["head_dim"]
        taps = options["input_conv"]
        self.input_conv = CausalConv("input_conv", self.d_model, taps) if taps else None
        self.o_proj = residual_linear(model, out_width)

    def add_streams(self, names: str, width: int, taps: int = 0) -> None:
        """A projection for each letter, and with `taps` a convolution and SiLU after it."""
        for name in names:
            self.add_module(f"{name}_proj", nn.Linear(self.d_model, width, bias=False))
            if taps:
                self.add_module(f"{name}_conv1d", CausalConv(f"{name}_conv1d", width, taps))

    def stream(self, name: str, x: Tensor, span: Span, heads: int) -> Tensor:
        y, conv = self.get_submodule(f"{name}_proj")(x), getattr(self, f"{name}_conv1d", None)
        return split(y if conv is None else F.silu(conv(y, span)), heads)

    def starting_value(self, name: str, x: Tensor) -> Tensor:
        """For a tensor of the mixer itself. It may be written into x, which has its shape."""
        if name == "A_log":
            return x.uniform_(1, 16).log()
        if name == "dt_bias":
            return x.uniform_(math.log(1e-3), math.log(0.1)).exp().expm1().log()
        return x.fill_({"D": 1, "tau": self.dim**0.5, "gamma": CLOSED_GATE}[name])

    def mix(self, x: Tensor, span: Span) -> Tensor:
        """From [batch, time, d_model] to [batch, head, time, channel]."""
        raise NotImplementedError

    def forward(self, x: Tensor, span: Span | None = None) -> Tensor:
        span = Span.of_whole_sequences(x) if span is None else span
        o = self.mix(x if self.input_conv is None else x + self.input_conv(x, span), span)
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
            self.gate_proj.start_bias = CLOSED_GATE
        else:
            self.gamma = nn.Parameter(torch.zeros(self.heads))

    def core(self, span: Span, q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor) -> Tensor:
        raise NotImplementedError

    def mix(self, x: Tensor, span: Span) -> Tensor:
        q, k, r, v, u = (self.stream(name, x, span, self.heads) for name in "qkrvu")
        o = self.core(span, unit(q) * self.tau[:, None, None], unit(k), unit(r), v, u)
        channel = self.options["gate"] == "channel"
        gate = self.stream("gate", x, span, self.heads) if channel else self.gamma[:, None, None]
        return self.o_norm(o.to(x.dtype)) * gate.sigmoid()
