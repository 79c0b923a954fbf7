"""A row copy that can run between native kernels, without ending their parallel region as torch's would."""

from torch import Tensor

from .backend import backend_for, run_native
from .checks import check


def copy_rows(source: Tensor, out: Tensor) -> None:
    """Copies `source` to `out`, both [rows, size] with contiguous rows. Off the CPU this is `out.copy_(source)`."""
    check("source", source, (None, None), None, source)
    check("out", out, tuple(source.shape), source.dtype, source)
    if backend_for(source) == "native":
        run_native("copy_rows", source, out)
    else:
        out.copy_(source)
