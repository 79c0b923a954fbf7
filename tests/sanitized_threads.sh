#!/usr/bin/env bash
# Builds the extension with clang and ThreadSanitizer, and runs the kernel tests on the threads that a Mac would use.
# It needs Linux, with GCC, clang and libomp: apt-get install clang libomp-dev
set -euo pipefail
cd "$(dirname "$0")/.."
clang=${CLANG:-clang++} build=$PWD/build/threads
llvm=$(realpath "$("$clang" -print-resource-dir)/../..")
sanitizer=$(g++ -print-file-name=libtsan.so) # clang 14's own copy crashes when it is preloaded

CC=$clang CXX=$clang CPPFLAGS="-Werror -fsanitize=thread" .venv/bin/python setup.py --quiet \
  build_py --build-lib "$build" build_ext --build-lib "$build" --build-temp "$build-objects"

# Wild page tables give two rows the same slot, which the engine never does. Outside kernels/, these tests have teams.
tests=(tests/kernels tests/engine/test_blend.py tests/serving/test_scheduler.py
  -k "(kernels or threads or bfloat16) and not (triton or cuda or [reference or portable or wild_arguments)")

check() { # the threads that must be in use, and libraries to preload
  # Torch is not instrumented, so its own accesses are left out. Archer tells the sanitizer how OpenMP synchronises.
  TSAN_OPTIONS="halt_on_error=1 ignore_noninstrumented_modules=1" OMP_TOOL_LIBRARIES=$llvm/libarcher.so \
    OMP_WAIT_POLICY=passive PYTHONPATH=$build ONLINESPEC_TEST_THREADS=$1 setarch -R env LD_PRELOAD="$sanitizer ${2:-}" \
    .venv/bin/pytest -q --capture=sys "${tests[@]}"
}

check LLVM "$llvm/libomp.so"
ONLINESPEC_OWN_THREADS=1 check own
