"""Gated DeltaNet: the delta rule with a decay for each value head."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .facet_cache import Span
from .facet_common import Mixer, Options, delta_rule, share, unit


class Layer(Mixer):
    def __init__(self, model: Options, options: Options) -> None:
        options = {"value_heads": options["heads"], "value_dim": options["head_dim"]} | options
        count, size = options["value_heads"], options["value_dim"]
        super().__init__(model, options, count * size)
        self.add_streams("qk", self.heads * self.dim, options["conv_size"])
        self.add_streams("v", count * size, options["conv_size"])
        self.add_streams("g", count * size)
        self.add_streams("ab", count)
        self.A_log, self.dt_bias = (nn.Parameter(torch.zeros(count)) for _ in range(2))
        self.o_norm = nn.RMSNorm(size, model["norm_eps"])

    def mix(self, x: Tensor, span: Span) -> Tensor:
        count = self.options["value_heads"]
        q, k = (share(unit(self.stream(name, x, span, self.heads)), count) for name in "qk")
        v, rate, beta, gate = (self.stream(name, x, span, count) for name in "vabg")
        log_decay = -self.A_log.float().exp()[:, None, None] * F.softplus(rate + self.dt_bias[:, None, None])
        return self.o_norm(delta_rule(span, q, k, v, log_decay, beta.sigmoid()).to(x.dtype)) * F.silu(gate)
