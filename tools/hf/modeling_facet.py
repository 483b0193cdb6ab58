"""A Facet model in plain PyTorch, for transformers 4.57 and 5."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import GenerationMixin, LogitsProcessorList, PretrainedConfig, PreTrainedModel
from transformers.cache_utils import Cache, DynamicCache
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.modeling_outputs import BaseModelOutputWithPast, CausalLMOutputWithPast
from transformers.utils import can_return_tuple, logging

from .facet_cache import Span, Tokens, memories
from .facet_common import Mixer, Options, residual_linear, starting_value
from .facet_vocabulary import OnlyIdsBelow, size_of_saved_tokenizer

# By kind. `trainer export` fills it at the end of this file, as transformers finds modules by their import lines.
MIXERS: dict[str, Callable[[Options, Options], Mixer]] = {}

# What this version of transformers calls the cache. Both names are accepted as arguments.
CACHE = "cache" if "cache" in CausalLMOutputWithPast.__dataclass_fields__ else "past_key_values"

# The settings that transformers knows, and their names in `facet`.
MIRRORED = {
    "vocab_size": "vocab_size",
    "hidden_size": "d_model",
    "num_hidden_layers": "n_layers",
    "tie_word_embeddings": "tie_embeddings",
}

logger = logging.get_logger(__name__)


class FacetConfig(PretrainedConfig):
    """`facet` is the "model" section of the Facet config, and `facet_layers` has each layer's kind and options.

    A `document_token` starts a document, which sees nothing before it. It is None unless the run masked documents.
    `generate` keeps to the ids below `tokenizer_size`, unless that is None.
    """

    model_type = "facet"
    keys_to_ignore_at_inference = ["cache", "past_key_values"]

    def __init__(
        self,
        facet: Options | None = None,
        facet_layers: list[Options] | None = None,
        document_token: int | None = None,
        tokenizer_size: int | None = None,
        use_cache: bool = True,
        initializer_range: float = 0.02,
        **kwargs: Any,
    ) -> None:
        self.facet, self.facet_layers, self.document_token = facet or {}, facet_layers or [], document_token
        self.tokenizer_size, self.use_cache, self.initializer_range = tokenizer_size, use_cache, initializer_range
        sizes = {name: self.facet[key] for name, key in MIRRORED.items() if key in self.facet}
        if self.facet_layers:  # The model makes no use of it, but PEFT's prompt tuning asks for it.
            sizes["num_attention_heads"] = self.facet_layers[0]["heads"]
        super().__init__(**dict.fromkeys(["bos_token_id", "eos_token_id", "pad_token_id"]) | sizes | kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        """Keeps `facet` true of the model when transformers changes it, as resize_token_embeddings does."""
        super().__setattr__(name, value)
        if name in MIRRORED and self.facet:
            self.facet = self.facet | {MIRRORED[name]: value}


class SwiGLU(nn.Module):
    def __init__(self, model: Options) -> None:
        super().__init__()
        self.gate_proj, self.up_proj = (nn.Linear(model["d_model"], model["ffn_width"], bias=False) for _ in range(2))
        self.down_proj = residual_linear(model, model["ffn_width"])

    def forward(self, x: Tensor) -> Tensor:
        return self.down_proj(F.silu(self.gate_proj(x)) * self.up_proj(x))


class FacetBlock(GradientCheckpointingLayer):
    def __init__(self, model: Options, options: Options) -> None:
        super().__init__()
        self.mixer_norm = nn.RMSNorm(model["d_model"], model["norm_eps"])
        self.mixer = MIXERS[options["kind"]](model, options)
        self.mlp_norm = nn.RMSNorm(model["d_model"], model["norm_eps"]) if model["ffn_width"] else None
        self.mlp = SwiGLU(model) if model["ffn_width"] else None

    def forward(self, x: Tensor, span: Span | None = None) -> Tensor:
        span = Span.of_whole_sequences(x) if span is None else span
        span.begin(x.device)
        x = x + self.mixer(self.mixer_norm(x), span)
        return x if self.mlp is None or self.mlp_norm is None else x + self.mlp(self.mlp_norm(x))


class FacetPreTrainedModel(PreTrainedModel):
    config_class = FacetConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _no_split_modules = ["FacetBlock"]
    _supports_sdpa = True

    def _init_weights(self, module: nn.Module) -> None:
        for name, tensor in (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)):
            if not tensor.is_meta and not getattr(tensor, "_is_hf_initialized", False):
                tensor.data.copy_(starting_value(module, name, tensor, self.config.initializer_range))

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """The tokenizer beside the model has the last word on which ids there are."""
        loaded = super().from_pretrained(pretrained_model_name_or_path, *args, **kwargs)
        if pretrained_model_name_or_path is not None and "tokenizer_size" not in kwargs:
            config = (loaded[0] if isinstance(loaded, tuple) else loaded).config
            folder = Path(pretrained_model_name_or_path, kwargs.get("subfolder") or "")
            config.tokenizer_size = size_of_saved_tokenizer(folder) or config.tokenizer_size
        return loaded

    def resize_token_embeddings(self, new_num_tokens: int | None = None, *args: Any, **kwargs: Any) -> nn.Embedding:
        """`new_num_tokens` is taken for the tokenizer's size, and the rows that pad_to_multiple_of adds for spare."""
        embeddings = super().resize_token_embeddings(new_num_tokens, *args, **kwargs)
        if new_num_tokens is not None:
            self.config.tokenizer_size = new_num_tokens
        return embeddings


class FacetModel(FacetPreTrainedModel):
    _keys_to_ignore_on_load_unexpected = [r"^lm_head\."]

    def __init__(self, config: FacetConfig) -> None:
        super().__init__(config)
        model, layers = config.facet, config.facet_layers
        if not model or len(layers) < model["n_layers"]:
            raise ValueError(
                "the config needs `facet`, and an entry of `facet_layers` for each layer, as an export has"
            )
        self.embed_tokens = nn.Embedding(model["vocab_size"], model["d_model"])
        self.layers = nn.ModuleList(FacetBlock(model, options) for options in layers[: model["n_layers"]])
        self.norm = nn.RMSNorm(model["d_model"], model["norm_eps"])
        self.gradient_checkpointing = False
        self.post_init()

    def document_starts(
        self, input_ids: Tensor | None, x: Tensor, position_ids: Tensor | None, masked: bool
    ) -> Tensor | None:
        """Marks the document token, by its id or else its embedding, and the first token of each packed sample."""
        token, first = self.config.document_token, torch.zeros(x.shape[:2], dtype=torch.bool, device=x.device)
        if token is None and position_ids is None:
            return None
        if token is not None and input_ids is not None:
            first |= input_ids.to(x.device) == token
        elif token is not None:
            first |= (x == self.embed_tokens(torch.tensor([[token]], device=x.device)).to(x)).all(-1)
        if position_ids is not None:
            position_ids = position_ids[..., -x.shape[1] :].to(x.device)
            first |= position_ids == 0
            if not masked:  # The positions of padding follow no rule.
                first[:, 1:] |= position_ids.diff() <= 0
        return first

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        past_key_values: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        use_cache: bool | None = None,
        output_hidden_states: bool | None = None,
        output_attentions: bool | None = None,
        cache: Cache | None = None,
        **kwargs: Any,
    ) -> BaseModelOutputWithPast:
        if (input_ids is None) == (inputs_embeds is None):
            raise ValueError("give either input_ids or inputs_embeds")
        if output_attentions:
            logger.warning_once("A Facet model forms no attention matrices, so output_attentions gives None.")
        x = self.embed_tokens(input_ids) if inputs_embeds is None else inputs_embeds
        cache = past_key_values if cache is None else cache
        wanted = self.config.use_cache if use_cache is None else use_cache
        if cache is None and wanted and not (self.training and self.gradient_checkpointing):
            cache = DynamicCache()
        pasts = [None] * len(self.layers) if cache is None else memories(cache, len(self.layers))
        first = self.document_starts(input_ids, x, position_ids, attention_mask is not None)
        tokens = Tokens(x, real_tokens(attention_mask, x), first, pasts[0])

        keep = self.config.output_hidden_states if output_hidden_states is None else output_hidden_states
        embeddings, x, states, spans = x, tokens.packed(x), [], [Span(tokens, past) for past in pasts]
        for block, span in zip(self.layers, spans, strict=True):
            states += [tokens.unpacked(x, embeddings)] if keep else []
            x = block(x, span)
        for span in spans:
            span.commit()
        x = self.norm(tokens.unpacked(x, embeddings))
        return BaseModelOutputWithPast(
            last_hidden_state=x, hidden_states=(*states, x) if keep else None, **{CACHE: cache}
        )


def real_tokens(attention_mask: Tensor | None, x: Tensor) -> Tensor | None:
    """Which tokens of x are no padding. The mask also has columns for the tokens in the cache."""
    if attention_mask is None:
        return None
    if attention_mask.ndim != 2 or attention_mask.shape[1] < x.shape[1]:
        raise ValueError(
            f"attention_mask has the shape {list(attention_mask.shape)}, but must be [batch, cached and new tokens]; "
            "to keep packed samples apart, pass position_ids that start again at 0"
        )
    return (attention_mask[:, -x.shape[1] :] != 0).to(x.device).expand(x.shape[:2])


class FacetForCausalLM(FacetPreTrainedModel, GenerationMixin):
    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: FacetConfig) -> None:
        super().__init__(config)
        self.model = FacetModel(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=False)
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        past_key_values: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        use_cache: bool | None = None,
        logits_to_keep: int | Tensor = 0,
        cache: Cache | None = None,
        **kwargs: Any,
    ) -> CausalLMOutputWithPast:
        inputs = input_ids, attention_mask, position_ids, past_key_values, inputs_embeds, use_cache
        out = self.model(*inputs, cache=cache, return_dict=True, **kwargs)
        kept = slice(-logits_to_keep, None) if isinstance(logits_to_keep, int) else logits_to_keep
        logits, loss = self.lm_head(out.last_hidden_state[:, kept]), None
        if labels is not None:
            loss = self.loss_function(logits=logits, labels=labels, vocab_size=logits.shape[-1], **kwargs)
            # A token that was added without a resize has taken a spare row, and shows itself by being taught.
            if self.training and (size := self.config.tokenizer_size) and size < logits.shape[-1]:
                self.config.tokenizer_size = max(size, int(labels.max()) + 1)
        return CausalLMOutputWithPast(
            loss=loss, logits=logits, hidden_states=out.hidden_states, **{CACHE: out.get(CACHE)}
        )

    def generate(
        self, inputs: Any = None, generation_config: Any = None, logits_processor: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """As transformers', but never gives the id of a spare row."""
        if kwargs.get("tokenizer") is not None:
            size = len(kwargs["tokenizer"])
        elif size := self.config.tokenizer_size:
            ends = [getattr(source, "eos_token_id", None) for source in (generation_config, self.generation_config)]
            named = [inputs, kwargs.get("input_ids"), kwargs.get("eos_token_id"), *ends]
            ids = [torch.as_tensor(part) for part in named if part is not None]
            size = max([size, *(int(part.max()) + 1 for part in ids if part.numel() > 0)])
        if size and size < self.config.vocab_size:
            logits_processor = LogitsProcessorList([OnlyIdsBelow(size), *(logits_processor or [])])
        return super().generate(inputs, generation_config, logits_processor, *args, **kwargs)

    def _prepare_cache_for_generation(
        self, generation_config: Any, model_kwargs: Options, generation_mode: Any, *args: Any, **kwargs: Any
    ) -> Any:
        assisted = generation_mode == "assisted_generation" or generation_config.is_assistant
        kinds = {block.mixer.options["kind"] for block in self.model.layers if block.mixer.recurrent}
        if assisted and kinds:
            raise ValueError(
                "assisted decoding takes rejected tokens back, which a recurrent state cannot do, and this model has "
                f"{', '.join(sorted(kinds))}; leave out assistant_model and prompt_lookup_num_tokens"
            )
        if generation_config.cache_implementation not in (None, "dynamic", "dynamic_full"):
            raise ValueError(
                f"a Facet model has no {generation_config.cache_implementation} cache; leave out cache_implementation"
            )
        result = super()._prepare_cache_for_generation(
            generation_config, model_kwargs, generation_mode, *args, **kwargs
        )
        if assisted and model_kwargs.get(CACHE) is not None:
            for memory in memories(model_kwargs[CACHE], len(self.model.layers)):
                memory.activate_past_recording()
        return result
