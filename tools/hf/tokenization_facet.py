"""The model's SentencePiece tokenizer. It encodes a text as training did: BOS first, and no EOS."""

from pathlib import Path
from typing import Any

import sentencepiece
from transformers import AddedToken, BatchEncoding, PreTrainedTokenizer

# normalizer_spec { add_dummy_prefix: false }. Protocol buffers merge what is appended to a message.
NO_DUMMY_PREFIX = b"\x1a\x02\x18\x00"


class Stretch(str):
    """Text between added tokens, not yet cut into pieces."""


class Piece(str):
    span: tuple[int, int]


class Id(int):
    """Carries its place in the text through truncation, pairing and padding."""

    span: tuple[int, int]


def placed(value: Any, span: tuple[int, int]) -> Any:
    value.span = span
    return value


def each_id(function: Any, ids: Any) -> Any:
    return [each_id(function, item) for item in ids] if isinstance(ids, list) else function(ids)


class FacetTokenizer(PreTrainedTokenizer):
    vocab_files_names = {"vocab_file": "tokenizer.model"}
    model_input_names = ["input_ids", "attention_mask"]

    def __init__(self, vocab_file: str, add_bos_token: bool | None = None, **kwargs: Any) -> None:
        bos, eos = kwargs.pop("adds_bos_and_eos", (True, False))
        self.add_bos_token = bos if add_bos_token is None else add_bos_token
        self.add_eos_token = kwargs.pop("add_eos_token", eos)
        self.vocab_file = vocab_file
        model = Path(vocab_file).read_bytes()
        self.sp_model = sentencepiece.SentencePieceProcessor(model_proto=model)
        # SentencePiece puts a space before a text. What follows an added token other than BOS starts none.
        self.sp_within = sentencepiece.SentencePieceProcessor(model_proto=model + NO_DUMMY_PREFIX)
        super().__init__(adds_bos_and_eos=self.adds_bos_and_eos, **kwargs)
        controls = [self.sp_model.id_to_piece(i) for i in range(self.vocab_size) if self.sp_model.is_control(i)]
        missing = [piece for piece in controls if piece not in self._added_tokens_encoder]
        self.add_tokens([AddedToken(piece, special=True, normalized=False) for piece in missing], special_tokens=True)

    @property
    def adds_bos_and_eos(self) -> list[bool]:
        """transformers 5 saves neither setting under its own name."""
        return [self.add_bos_token, self.add_eos_token]

    @property
    def vocab_size(self) -> int:
        return int(self.sp_model.get_piece_size())

    def get_vocab(self) -> dict[str, int]:
        return {self.sp_model.id_to_piece(i): i for i in range(self.vocab_size)} | dict(self.added_tokens_encoder)

    def processor_after(self, token: str | None) -> Any:
        return self.sp_model if token is None or token == self.bos_token else self.sp_within

    def _tokenize(self, text: str, **_: Any) -> list[str]:
        return [Stretch(text)]

    def tokenize(self, text: str, with_spans: bool = False, **kwargs: Any) -> list[str]:
        # Asked to split special tokens, the base class would split the ordinary added ones too.
        as_text = kwargs.pop("split_special_tokens", self.split_special_tokens)
        parts: list[str] = []
        for part in super().tokenize(text, split_special_tokens=False, **kwargs):
            if as_text and not isinstance(part, Stretch) and self.is_special(part):
                part = Stretch(part)
            joins = bool(parts) and isinstance(parts[-1], Stretch) and isinstance(part, Stretch)
            parts.append(Stretch(parts.pop() + part) if joins else part)

        tokens: list[str] = []
        previous, end = None, 0
        for part in parts:
            start = max(text.find(part, end), end) if with_spans else 0
            processor, previous, end = self.processor_after(previous), part, start + len(part)
            if not isinstance(part, Stretch):
                tokens.append(placed(Piece(part), (start, end)) if with_spans else part)
            elif with_spans:
                found = processor.encode(str(part), out_type="offset_mapping")
                for index, (low, high) in zip(found["ids"], found["offsets"], strict=True):
                    # All but the last byte of a character come with an empty span.
                    high += low == high and processor.is_byte(index)
                    tokens.append(placed(Piece(processor.id_to_piece(index)), (start + low, start + high)))
            else:
                tokens += [processor.id_to_piece(index) for index in processor.encode(str(part))]
        return tokens

    def is_special(self, token: str) -> bool:
        return token in self.all_special_tokens or self._added_tokens_decoder[self._added_tokens_encoder[token]].special

    def __call__(self, *args: Any, return_offsets_mapping: bool = False, **kwargs: Any) -> BatchEncoding:
        if not return_offsets_mapping:
            return super().__call__(*args, **kwargs)
        tensors = kwargs.pop("return_tensors", None)
        encoding = dict(super().__call__(*args, with_spans=True, **kwargs))
        encoding["offset_mapping"] = each_id(lambda index: getattr(index, "span", (0, 0)), encoding["input_ids"])
        for key in {"input_ids", "overflowing_tokens"} & encoding.keys():
            encoding[key] = each_id(int, encoding[key])
        single = not any(isinstance(row, list) for row in encoding["input_ids"])
        return BatchEncoding(encoding, tensor_type=tensors, prepend_batch_axis=single)

    def _convert_token_to_id_with_added_voc(self, token: str) -> Any:
        index = super()._convert_token_to_id_with_added_voc(token)
        return placed(Id(index), token.span) if isinstance(token, Piece) else index

    def _convert_token_to_id(self, token: str) -> int:
        return int(self.sp_model.piece_to_id(str(token)))

    def _convert_id_to_token(self, index: int) -> str:
        return str(self.sp_model.id_to_piece(index if index < self.vocab_size else self.sp_model.unk_id()))

    def convert_tokens_to_string(self, tokens: list[str]) -> str:
        text, start, previous = "", 0, None
        for end, token in enumerate(tokens):
            index = self._added_tokens_encoder.get(token)
            if index is not None and (index >= self.vocab_size or self.is_special(token)):
                text += self.processor_after(previous).decode_pieces(tokens[start:end]) + token
                start, previous = end + 1, token
        return text + str(self.processor_after(previous).decode_pieces(tokens[start:]))

    def _decode(
        self,
        token_ids: int | list[int],
        skip_special_tokens: bool = False,
        clean_up_tokenization_spaces: bool | None = None,
        **_: Any,
    ) -> str:
        """Unlike the base class of transformers 4, puts no spaces around added tokens."""
        tokens = self.convert_ids_to_tokens([token_ids] if isinstance(token_ids, int) else token_ids)
        if skip_special_tokens:
            tokens = [
                token for token in tokens if token not in self._added_tokens_encoder or not self.is_special(token)
            ]
        text = self.convert_tokens_to_string(tokens)
        clean = (
            self.clean_up_tokenization_spaces if clean_up_tokenization_spaces is None else clean_up_tokenization_spaces
        )
        return str(self.clean_up_tokenization(text)) if clean else text

    def framed(self, ids: list[int] | None, bos: int, eos: int) -> list[int]:
        return [] if ids is None else [bos] * self.add_bos_token + ids + [eos] * self.add_eos_token

    def build_inputs_with_special_tokens(
        self, token_ids_0: list[int], token_ids_1: list[int] | None = None
    ) -> list[int]:
        marks = self.bos_token_id, self.eos_token_id
        return self.framed(token_ids_0, *marks) + self.framed(token_ids_1, *marks)

    def get_special_tokens_mask(
        self, token_ids_0: list[int], token_ids_1: list[int] | None = None, already_has_special_tokens: bool = False
    ) -> list[int]:
        if already_has_special_tokens:
            return list(super().get_special_tokens_mask(token_ids_0, token_ids_1, already_has_special_tokens=True))
        texts = [ids for ids in (token_ids_0, token_ids_1) if ids is not None]
        return [mark for ids in texts for mark in self.framed([0] * len(ids), 1, 1)]

    def create_token_type_ids_from_sequences(
        self, token_ids_0: list[int], token_ids_1: list[int] | None = None
    ) -> list[int]:
        return [kind for kind, ids in enumerate((token_ids_0, token_ids_1)) for _ in self.framed(ids, 0, 0)]

    def save_vocabulary(self, save_directory: str, filename_prefix: str | None = None) -> tuple[str]:
        path = Path(save_directory) / f"{filename_prefix + '-' if filename_prefix else ''}tokenizer.model"
        path.write_bytes(self.sp_model.serialized_model_proto())
        return (str(path),)
