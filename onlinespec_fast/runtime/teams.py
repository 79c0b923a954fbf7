"""Keeps OpenMP fast when several threads take turns at decoding.

Every thread that has run a kernel keeps a team of workers. Once those outnumber the cores, GNU OpenMP puts workers to
sleep after each parallel region, even if all other teams are idle. Waking them can double the time of a pass.
"""

import ctypes

from onlinespec_kernels import _native

_SOFT_PAUSE = 1
_pause = getattr(ctypes.CDLL(_native.__file__), "omp_pause_resource_all", None)  # since OpenMP 5.0


def dismiss_team() -> None:
    """Ends the calling thread's workers, if it has any. Its next kernel starts new ones."""
    if _pause is not None:
        _pause(_SOFT_PAUSE)
