"""Mamba-2: linear attention with a decay for each head."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .facet_cache import Span
from .facet_common import CausalConv, Mixer, Options, ages, chunks, share, split, without_autocast


@without_autocast
def decayed_sum(span: Span, q: Tensor, k: Tensor, v: Tensor, log_decay: Tensor) -> Tensor:
    state, out = span.state("state", k, v), []
    for t in chunks(q.shape[2]):
        g = log_decay[:, :, t].cumsum(2)
        carried = span.from_state(t, g.exp())
        fading = (g - g.mT).masked_fill(~span.sees(t, ages(t, t, q.device)), -torch.inf).exp()
        out.append((q[:, :, t] * carried) @ state + (q[:, :, t] @ k[:, :, t].mT * fading) @ v[:, :, t])
        state = carried[:, :, -1:] * state + (k[:, :, t].mT * fading[:, :, -1:]) @ v[:, :, t]
    span.keep_state("state", state)
    return torch.cat(out, 2)


class GroupNorm(nn.RMSNorm):
    """Over [batch, group, time, channel], with a weight for each channel of each group."""

    def forward(self, x: Tensor) -> Tensor:
        return F.rms_norm(x, x.shape[-1:], eps=self.eps) * self.weight.view(x.shape[1], 1, -1)


class Layer(Mixer):
    def __init__(self, model: Options, options: Options) -> None:
        width, keys = options["heads"] * options["head_dim"], options["groups"] * options["state"]
        super().__init__(model, options, width)
        self.sections, self.streams = [width, width + 2 * keys, self.heads], [width, keys, keys]
        self.in_proj = nn.Linear(self.d_model, sum(self.sections), bias=False)
        self.conv1d = CausalConv("conv1d", sum(self.streams), options["conv_size"], bias=True)
        self.A_log, self.dt_bias, self.D = (nn.Parameter(torch.zeros(self.heads)) for _ in range(3))
        self.o_norm = GroupNorm(width, model["norm_eps"])

    def mix(self, x: Tensor, span: Span) -> Tensor:
        groups = self.options["groups"]
        z, vkq, dt = self.in_proj(x).split(self.sections, -1)
        v, k, q = F.silu(self.conv1d(vkq, span)).split(self.streams, -1)
        q, k = (share(split(stream, groups), self.heads) for stream in (q, k))
        v, step = split(v, self.heads), span.without_padding(split(F.softplus(dt.float() + self.dt_bias), self.heads))
        log_decay = -self.A_log.float().exp()[:, None, None] * step
        o = decayed_sum(span, q, k, v * step, log_decay) + self.D[:, None, None] * v
        return self.o_norm(split(o.transpose(1, 2).flatten(2) * F.silu(z), groups))
