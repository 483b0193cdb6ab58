"""LinSimp: 2-simplicial attention over every key, through random features."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .facet_cache import Span, Window
from .facet_common import Options, Simplicial, ages, anchors, chunks, without_autocast


@without_autocast
def linsimp(
    span: Span, name: str, q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor, omega: Tensor, window: Window
) -> Tensor:
    def log_features(x: Tensor) -> Tensor:
        return x @ omega.mT - x.square().sum(-1, keepdim=True) / 2

    # A column of ones carries the normaliser through the same products.
    chi, v, u = log_features(k).exp(), F.pad(v, (0, 1), value=1), F.pad(u, (0, 1), value=1)
    r, u = span.window(f"{name}.r", r, window), span.window(f"{name}.u", u, window)
    state, written, out = span.state(f"{name}.state", chi, v), span.without_padding(chi), []
    for t in chunks(q.shape[2]):
        z, values, outside = anchors(span, t, span.reach(window), q, r, u)
        logits = log_features(z.flatten(2, 3)).unflatten(2, z.shape[2:4]).masked_fill(outside, -torch.inf)
        psi = (logits - logits.amax((3, 4), keepdim=True)).exp().flatten(2, 3)
        seen = span.sees(t, ages(t, t, q.device))
        earlier = span.from_state(t, (psi @ state).view_as(values).flatten(3)).view_as(values)
        recent = (psi @ chi[:, :, t].mT * seen.repeat_interleave(z.shape[3], 2)) @ v[:, :, t]
        total = ((earlier + recent.view_as(values)) * values).sum(3)
        out.append(total[..., :-1] / total[..., -1:])
        carried = span.from_state(t, state.flatten(2)[:, :, None]).view_as(state)
        state = carried + (written[:, :, t].mT * seen[:, :, -1:]) @ v[:, :, t]
    span.keep_state(f"{name}.state", state)
    return torch.cat(out, 2)


class Layer(Simplicial):
    def __init__(self, model: Options, options: Options) -> None:
        super().__init__(model, options)
        self.register_buffer("omega", torch.zeros(self.heads, options["features"], self.dim))

    def starting_value(self, name: str, x: Tensor) -> Tensor:
        if name != "omega":
            return super().starting_value(name, x)
        # Uniformly drawn orthogonal blocks, whose rows are as long as Gaussian vectors.
        features = x.shape[1]
        basis, upper = torch.linalg.qr(x.new_empty(self.heads, -(-features // self.dim), self.dim, self.dim).normal_())
        directions = basis.mT * upper.diagonal(dim1=-2, dim2=-1).sign()[..., None]
        return directions.flatten(1, 2)[:, :features] * x.normal_().norm(dim=-1, keepdim=True)

    def core(self, span: Span, q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor) -> Tensor:
        views = [("first", q, k, r, v, u), ("second", q, r, k, u, v)][: self.options["orientations"]]
        return torch.stack([linsimp(span, *view, self.omega, self.options["window"]) for view in views]).mean(0)
