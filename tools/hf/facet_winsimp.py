"""WinSimp: exact 2-simplicial attention over two windows."""

import torch
from torch import Tensor

from .facet_common import Simplicial, ages, anchors, chunks


def winsimp(q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor, keys: int | str, window: int | str) -> Tensor:
    reach, out = q.shape[2] if keys == "full" else int(keys), []
    for t in chunks(q.shape[2]):
        z, values, padding = anchors(t, window, q, r, u)
        near = slice(max(t.start + 1 - reach, 0), t.stop)
        age = ages(t, near, q.device)[:, None]
        scores = (z.flatten(2, 3) @ k[:, :, near].mT).unflatten(2, z.shape[2:4])
        p = scores.masked_fill(padding | (age < 0) | (age >= reach), -torch.inf).flatten(3).softmax(-1)
        out.append(((p.view_as(scores).flatten(2, 3) @ v[:, :, near]).view_as(values) * values).sum(3))
    return torch.cat(out, 2)


class Layer(Simplicial):
    def core(self, q: Tensor, k: Tensor, r: Tensor, v: Tensor, u: Tensor) -> Tensor:
        return winsimp(q, k, r, v, u, self.options["key_window"], self.options["anchor_window"])
