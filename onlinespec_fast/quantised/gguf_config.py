"""Finds out which model a GGUF file holds, without reading its weights, or says why it cannot be run."""

from typing import Any

from transformers import TOKENIZER_MAPPING, AutoConfig

from .architectures import ARCHITECTURES, Description
from .gguf_file import GgufFile, StoredTensor
from .gguf_settings import ModelSettings, layer_of
from .gguf_tokenizer import make_tokenizer
from .gguf_vocabulary import Vocabulary

_PROJECTOR = "a multimodal projector (mmproj), which turns images or sound into a language model's input"
_EMBEDDER = "an embedding or reranking model, which scores text and writes none"
_DRAFT_HEAD = "a draft head, which only guesses tokens for another model"
# By `general.type` or `general.architecture`.
_OTHER_KINDS = {
    **dict.fromkeys(["mmproj", "clip", "projector"], _PROJECTOR),
    "adapter": "a LoRA adapter, which holds only changes to another model's weights",
    "imatrix": "an importance matrix (imatrix), which llama.cpp uses while it quantises a model",
    "controlvector": "a control vector, which steers another model",
    **dict.fromkeys(["eagle3", "dflash", "gemma4-assistant"], _DRAFT_HEAD),
}
# Settings that any architecture may state, with the values at which they change nothing.
_NEUTRAL: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(["expert_count", "expert_used_count", "expert_shared_count"], (0,)),
    **dict.fromkeys(["expert_feed_forward_length", "expert_shared_feed_forward_length"], (0,)),
    **dict.fromkeys(["expert_group_count", "expert_group_used_count", "expert_weights_scale"], (0, 1)),
    **dict.fromkeys(["attention.sliding_window", "attention.max_alibi_bias", "attention.clamp_kqv"], (0,)),
    **dict.fromkeys(["attn_logit_softcapping", "final_logit_softcapping"], (0,)),
    "attention.causal": (True,),
    "pooling_type": (0, -1),
}
# Older converters wrote `use_parallel_residual = true` for any model, so llama.cpp goes by the tensors.
_REMARKS = ("vocab_size", "tensor_data_layout", "rope.scaling.finetuned", "use_parallel_residual")
# Some tools put an encoder for images or sound in the same file. Text does not pass through it.
_ENCODER_SETTINGS, _ENCODER_TENSORS = ("vision.*", "audio.*", "mm.*"), ("v.", "a.", "mm.")


def _other_kind(file: GgufFile) -> str | None:
    """Describes what the file is if it is valid but holds no language model. Otherwise returns None."""
    name, stated = file.architecture, file.settings.get
    if kind := _OTHER_KINDS.get(str(stated("general.type")), _OTHER_KINDS.get(name)):
        return kind
    pools = stated(f"{name}.pooling_type") not in (None, *_NEUTRAL["pooling_type"])
    if pools or stated(f"{name}.attention.causal") is False or "bert" in name or "embed" in name:
        return _EMBEDDER
    if not file.tensors:
        return "a vocabulary with no weights"
    layers = {layer_of(each)[0] for each in file.tensors} - {None}
    return _DRAFT_HEAD if stated(f"{name}.nextn_predict_layers") and 0 not in layers else None


def _check_kind(file: GgufFile) -> None:
    if (kind := _other_kind(file)) is not None:
        raise ValueError(f"{file.path} is {kind}; give the GGUF file of a language model")
    if not file.architecture:
        raise file.inconsistent("it names no architecture")
    if file.architecture not in ARCHITECTURES:
        known = ", ".join(sorted(ARCHITECTURES))
        raise ValueError(f"{file.path} has the GGUF architecture {file.architecture!r:.60}; these can be run: {known}")
    if rotated := [key for key in file.settings if key.startswith("prism.")]:  # the matrices need a transform
        raise file.unsupported(rotated[0])
    if "token_embd.weight" not in file.tensors:
        raise file.inconsistent("it has no token_embd.weight")


class GgufWeights:
    """Those of a file's tensors that one model must use, and what they mean."""

    file: GgufFile
    description: Description
    tensors: dict[str, StoredTensor]


def refuse_unread(settings: ModelSettings) -> None:
    """Refuses a file with a setting that its description has not read, unless that changes nothing."""
    neutral = (key for key, values in _NEUTRAL.items() if settings.stated(key) in values)
    settings.ignore(*neutral, *_REMARKS, *_ENCODER_SETTINGS)
    settings.refuse_unread()


class GgufCheckpoint(GgufWeights):
    """A GGUF file as a language model. Raises ValueError if it is none, or has a setting that would be left unused."""

    def __init__(self, file: GgufFile) -> None:
        _check_kind(file)
        self.file, settings = file, ModelSettings(file)
        self.description = ARCHITECTURES[file.architecture](settings)
        refuse_unread(settings)
        self.vocabulary = Vocabulary(file)
        self.config = self._config()
        # Later layers are for multi-token prediction, and only draft.
        own = {name: stored for name, stored in file.tensors.items() if (layer_of(name)[0] or 0) < settings.layers}
        accounted_for = {*settings.read_tensors, *self.description.spare}
        self.tensors = {
            name: stored
            for name, stored in own.items()
            if name not in accounted_for and not name.startswith(_ENCODER_TENSORS)
        }

    def tokenizer(self) -> Any:
        """Builds the file's tokenizer. It pads on the side that transformers' own does for this family."""
        usual = TOKENIZER_MAPPING.get(type(self.config), None)
        return make_tokenizer(self.vocabulary, getattr(usual, "padding_side", "right"))

    def _config(self) -> Any:
        file, rows = self.file, self.file.tensors["token_embd.weight"].shape[0]
        if len(self.vocabulary.tokens) > rows:
            raise file.inconsistent(f"its tokenizer has more tokens than its embedding's {rows}")
        ids = {f"{role}_token_id": self.vocabulary.ids[role] for role in ("bos", "eos", "pad")}
        head = {"vocab_size": rows, "tie_word_embeddings": "output.weight" not in file.tensors}
        try:
            config = AutoConfig.for_model(**self.description.config, **ids, **head)
        except Exception as error:  # a wrong setting can fail anywhere in transformers
            raise ValueError(
                f"the settings in {file.path} make no model that transformers knows ({error!r})"
            ) from error
        config.name_or_path = str(file.path.absolute())
        return config
