"""LinSimp: 2-simplicial attention over every key, through random features."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .facet_common import Options, Simplicial, ages, anchors, chunks


def linsimp(q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor, omega: Tensor, window: int | str) -> Tensor:
    def log_features(x: Tensor) -> Tensor:
        return x @ omega.mT - x.square().sum(-1, keepdim=True) / 2

    # A column of ones carries the normaliser through the same products.
    chi, v, u = log_features(k).exp(), F.pad(v, (0, 1), value=1), F.pad(u, (0, 1), value=1)
    state, out = q.new_zeros(*q.shape[:2], omega.shape[1], v.shape[-1]), []
    for t in chunks(q.shape[2]):
        z, values, padding = anchors(t, window, q, r, u)
        logits = log_features(z.flatten(2, 3)).unflatten(2, z.shape[2:4]).masked_fill(padding, -torch.inf)
        psi = (logits - logits.amax((3, 4), keepdim=True)).exp().flatten(2, 3)
        seen = (ages(t, t, q.device) >= 0).repeat_interleave(z.shape[3], 0)
        read = psi @ state + (psi @ chi[:, :, t].mT * seen) @ v[:, :, t]
        total = (read.view_as(values) * values).sum(3)
        out.append(total[..., :-1] / total[..., -1:])
        state = state + chi[:, :, t].mT @ v[:, :, t]
    return torch.cat(out, 2)


class Layer(Simplicial):
    def __init__(self, model: Options, options: Options) -> None:
        super().__init__(model, options)
        self.register_buffer("omega", torch.zeros(self.heads, options["features"], self.dim))

    def core(self, q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor) -> Tensor:
        views = [(k, r, v, u), (r, k, u, v)][: self.options["orientations"]]
        omega = self.get_buffer("omega").float()
        return torch.stack([linsimp(q, *view, omega, self.options["window"]) for view in views]).mean(0)
