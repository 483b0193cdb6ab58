"""WinSimp: exact 2-simplicial attention over two windows."""

import torch
from torch import Tensor

from .facet_cache import Span, Window
from .facet_common import Simplicial, anchors, chunks, nearby, without_autocast


@without_autocast
def winsimp(span: Span, q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor, keys: Window, window: Window) -> Tensor:
    k, v = span.window("k", k, keys), span.window("v", v, keys)
    r, u = span.window("r", r, window), span.window("u", u, window)
    out = []
    for t in chunks(q.shape[2]):
        z, values, outside = anchors(span, t, span.reach(window), q, r, u)
        near, seen = nearby(span, t, span.reach(keys), k)
        scores = (z.flatten(2, 3) @ k[:, :, near].mT).unflatten(2, z.shape[2:4])
        p = scores.masked_fill(outside | ~seen[:, :, :, None], -torch.inf).flatten(3).softmax(-1)
        out.append(((p.view_as(scores).flatten(2, 3) @ v[:, :, near]).view_as(values) * values).sum(3))
    return torch.cat(out, 2)


class Layer(Simplicial):
    recurrent = False

    def core(self, span: Span, q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor) -> Tensor:
        return winsimp(span, q, k, r, v, u, self.options["key_window"], self.options["anchor_window"])
