"""Kernels for speculative decoding. Each function runs Triton on a GPU and threaded SIMD on a CPU."""

from .backend import use_backend
from .chains import Chains
from .descend import descend
from .distill_loss import Distillation, distill_loss, loss_and_grad
from .foresee import foresee
from .gated_delta import DeltaInputs, commit_delta, gated_delta
from .grouped_linear import grouped_linear
from .kv_cache import KVCache, commit_path
from .linear import linear
from .linear_distill_loss import linear_distill_loss
from .low_rank import LowRank, add_low_rank
from .packed_linear import packed_linear, unpack_rows
from .packed_tensor import PackedTensor
from .packing import Packed, pack
from .penalties import Penalties
from .rms_norm import rms_norm
from .rope import rope_and_cache
from .routing import Router, Routes, combine, permute, route
from .sampling import Sampling
from .scale_add import scale_add
from .swiglu import clamped_swiglu, swiglu
from .top_tokens import top_tokens
from .tree import tree_ancestors
from .tree_attention import tree_attention
from .tree_conv import commit_history, tree_conv
from .verify import Verdict, verify_chain, verify_tree

__all__ = [
    "Chains",
    "DeltaInputs",
    "Distillation",
    "KVCache",
    "LowRank",
    "Packed",
    "PackedTensor",
    "Penalties",
    "Router",
    "Routes",
    "Sampling",
    "Verdict",
    "add_low_rank",
    "clamped_swiglu",
    "combine",
    "commit_delta",
    "commit_history",
    "commit_path",
    "descend",
    "distill_loss",
    "foresee",
    "gated_delta",
    "grouped_linear",
    "linear",
    "linear_distill_loss",
    "loss_and_grad",
    "pack",
    "packed_linear",
    "permute",
    "rms_norm",
    "rope_and_cache",
    "route",
    "scale_add",
    "swiglu",
    "top_tokens",
    "tree_ancestors",
    "tree_attention",
    "tree_conv",
    "unpack_rows",
    "use_backend",
    "verify_chain",
    "verify_tree",
]
