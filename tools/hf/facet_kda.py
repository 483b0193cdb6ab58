"""Kimi Delta Attention: the delta rule with a decay for each channel."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .facet_cache import Span
from .facet_common import Mixer, Options, delta_rule, split, unit


class Layer(Mixer):
    def __init__(self, model: Options, options: Options) -> None:
        width = options["heads"] * options["head_dim"]
        super().__init__(model, options, width)
        self.add_streams("qkv", width, options["conv_size"])
        self.add_streams("b", self.heads)
        self.f_proj, self.g_proj = (
            nn.Sequential(nn.Linear(self.d_model, self.dim, bias=False), nn.Linear(self.dim, width, bias=bias))
            for bias in (False, True)
        )
        self.A_log = nn.Parameter(torch.zeros(self.heads))
        self.dt_bias = nn.Parameter(torch.zeros(width))
        self.o_norm = nn.RMSNorm(self.dim, model["norm_eps"])
        self.o_norm.start_scale = options.get("norm_init", 1)

    def mix(self, x: Tensor, span: Span) -> Tensor:
        q, k, v, beta, gate = (self.stream(name, x, span, self.heads) for name in "qkvbg")
        rate = split(F.softplus(self.f_proj(x).float() + self.dt_bias), self.heads)
        o = delta_rule(span, unit(q), unit(k), v, -self.A_log.float().exp()[:, None, None] * rate, beta.sigmoid())
        return self.o_norm(o.to(x.dtype)) * gate.sigmoid()
