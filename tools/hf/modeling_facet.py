"""A Facet model in plain PyTorch, for scoring and sampling with transformers.

It keeps no cache: each generated token runs the whole sequence again. `trainer generate` decodes recurrently.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import GenerationMixin, PretrainedConfig, PreTrainedModel
from transformers.modeling_outputs import CausalLMOutput

from .facet_common import Mixer, Options

# By kind. `trainer export` fills it at the end of this file, as transformers finds modules by their import lines.
MIXERS: dict[str, Callable[[Options, Options], Mixer]] = {}


class FacetConfig(PretrainedConfig):
    """`facet` is the "model" section of the Facet config, and `facet_layers` has each layer's kind and options.

    A `document_token` starts a document, which sees nothing before it. It is None unless the run masked documents.
    """

    model_type = "facet"

    def __init__(
        self,
        facet: Options | None = None,
        facet_layers: list[Options] | None = None,
        document_token: int | None = None,
        **kwargs: Any,
    ) -> None:
        self.facet, self.facet_layers, self.document_token = facet or {}, facet_layers or [], document_token
        super().__init__(**kwargs)


class Block(nn.Module):
    def __init__(self, model: Options, options: Options) -> None:
        super().__init__()
        d, width = model["d_model"], model["ffn_width"]
        self.mixer_norm = nn.RMSNorm(d, model["norm_eps"])
        self.mixer = MIXERS[options["kind"]](model, options)
        self.mlp = None
        if width:
            self.mlp_norm = nn.RMSNorm(d, model["norm_eps"])
            shapes = {"gate_proj": (d, width), "up_proj": (d, width), "down_proj": (width, d)}
            self.mlp = nn.ModuleDict({name: nn.Linear(*shape, bias=False) for name, shape in shapes.items()})

    def forward(self, x: Tensor, starts: list[list[int]]) -> Tensor:
        """`starts` has, for each row, where its documents start after the first."""
        h = self.mixer_norm(x)
        if any(starts):
            rows = (row.tensor_split(places, 1) for row, places in zip(h.split(1), starts, strict=True))
            x = x + torch.cat([torch.cat([self.mixer(document) for document in row], 1) for row in rows])
        else:
            x = x + self.mixer(h)
        if self.mlp is None:
            return x
        h = self.mlp_norm(x)
        return x + self.mlp["down_proj"](F.silu(self.mlp["gate_proj"](h)) * self.mlp["up_proj"](h))


class Stack(nn.Module):
    def __init__(self, model: Options, layers: list[Options]) -> None:
        super().__init__()
        self.embed_tokens = nn.Embedding(model["vocab_size"], model["d_model"])
        self.layers = nn.ModuleList(Block(model, options) for options in layers)
        self.norm = nn.RMSNorm(model["d_model"], model["norm_eps"])

    def forward(self, x: Tensor, keep: bool, first: Tensor | None = None) -> list[Tensor]:
        """From embeddings to the normed output, after the input of each block if `keep`.

        `first`, [batch, time], marks the tokens that start a document.
        """
        starts = [] if first is None else [(row[1:].nonzero()[:, 0] + 1).tolist() for row in first]
        states = []
        for block in self.layers:
            states += [x] if keep else []
            x = block(x, starts)
        return [*states, self.norm(x)]


class FacetForCausalLM(PreTrainedModel, GenerationMixin):
    config_class = FacetConfig
    base_model_prefix = "model"

    def __init__(self, config: FacetConfig) -> None:
        super().__init__(config)
        model = config.facet
        self.model = Stack(model, config.facet_layers)
        self.lm_head = None if model["tie_embeddings"] else nn.Linear(model["d_model"], model["vocab_size"], bias=False)
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        """Every weight comes from the file."""

    def get_input_embeddings(self) -> nn.Module:
        return self.model.embed_tokens

    def prepare_inputs_for_generation(
        self, input_ids: Tensor, attention_mask: Tensor | None = None, **_: Any
    ) -> dict[str, Any]:
        return {"input_ids": input_ids, "attention_mask": attention_mask, "logits_to_keep": 1}

    def document_starts(self, input_ids: Tensor | None, x: Tensor, position_ids: Tensor | None) -> Tensor | None:
        """Marks the document token, by its id or else its embedding, and the first token of each packed sample."""
        token, first = self.config.document_token, None
        if token is not None:
            first = (x == self.model.embed_tokens.weight[token]).all(-1) if input_ids is None else input_ids == token
        if position_ids is not None:
            restarts = (position_ids == 0).expand(x.shape[:2])
            first = restarts if first is None else first | restarts
        return first

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        output_hidden_states: bool | None = None,
        labels: Tensor | None = None,
        logits_to_keep: int = 0,
        position_ids: Tensor | None = None,
        **_: Any,
    ) -> CausalLMOutput:
        x = self.model.embed_tokens(input_ids) if inputs_embeds is None else inputs_embeds
        first = self.document_starts(input_ids, x, position_ids)
        if attention_mask is None:
            states = self.model(x, output_hidden_states, first)
        else:
            # A recurrence cannot skip padding, so move it behind the text and move the results back.
            order = (attention_mask == 0).int().argsort(dim=1, stable=True)[:, :, None]
            first = None if first is None else (first & (attention_mask != 0)).take_along_dim(order[:, :, 0], 1)
            states = self.model(x.take_along_dim(order, 1), output_hidden_states, first)
            states = [state.take_along_dim(order.argsort(1), 1) for state in states]
        logits = F.linear(states[-1][:, -logits_to_keep:], (self.lm_head or self.model.embed_tokens).weight)
        loss = (
            None if labels is None else F.cross_entropy(logits[:, :-1].flatten(0, 1).float(), labels[:, 1:].flatten())
        )
        return CausalLMOutput(loss=loss, logits=logits, hidden_states=tuple(states) if output_hidden_states else None)
