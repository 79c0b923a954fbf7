"""Builds the extension. It links neither libtorch nor OpenMP, and assumes nothing beyond the baseline processor."""

import os
import sys
from glob import glob

from pybind11.setup_helpers import ParallelCompile, Pybind11Extension
from setuptools import setup

if sys.platform in ("win32", "cygwin"):
    sys.exit(
        "onlinespec-fast does not run on Windows itself. Install it in WSL 2, as on any Linux: "
        "https://learn.microsoft.com/windows/wsl/install"
    )

# Contraction is off because results must not depend on which loop the compiler chose to fuse.
compile_flags = ["-O2", "-ffp-contract=off", "-fno-math-errno", "-Wall", "-Wno-psabi", "-pthread"]
link_flags = ["-pthread", "-ldl"] if sys.platform == "linux" else []
if os.environ.get("ONLINESPEC_CHECKED_BUILD"):
    # For `make test-native`: sanitizers, and AVX-512 and AMX in software.
    # The vptr check would only lengthen the build, since our classes have no virtual functions.
    sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize=vptr", "-fno-sanitize-recover=all"]
    compile_flags += ["-O1", "-DONLINESPEC_EMULATE", *sanitizers]
    link_flags += sanitizers

ParallelCompile("MAX_JOBS").install()
setup(
    ext_modules=[
        Pybind11Extension(
            "onlinespec_kernels._native",
            sorted(glob("csrc/**/*.cpp", recursive=True)),
            depends=sorted(glob("csrc/**/*.h", recursive=True)),
            cxx_std=17,
            extra_compile_args=compile_flags,
            extra_link_args=link_flags,
        )
    ]
)
