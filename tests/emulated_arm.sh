#!/usr/bin/env bash
# Runs the ARM build's tests under qemu-user, with Debian's Python and PyPI's torch for aarch64.
# Usage: tests/emulated_arm.sh install | quick | all | python CPU ARGUMENTS...
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD/.venv/arm/root packages=$PWD/.venv/arm/packages build=$PWD/build/arm toolchain=/usr/aarch64-linux-gnu
# ARMv8.0 as in a Raspberry Pi 4, dot products as in an M1 or a Graviton 2, and everything. SVE is slow and not used.
oldest=cortex-a72 middle=neoverse-n1 newest=max,sve=off,pauth=off

for tool in aarch64-linux-gnu-g++ qemu-aarch64 mmdebstrap; do
  command -v $tool >/dev/null || {
    echo "$tool is missing: apt-get install g++-aarch64-linux-gnu qemu-user mmdebstrap debian-archive-keyring" >&2
    exit 1
  }
done

install() {
  rm -rf "$root" "$packages" && mkdir -p "$root"
  mmdebstrap --quiet --variant=extract --architectures=arm64 --include=python3.11-minimal,libpython3.11-dev bookworm "$root"
  local pip=(.venv/bin/pip install --quiet --disable-pip-version-check --no-compile --no-warn-conflicts
    --target "$packages" --python-version 3.11 --only-binary :all: --platform=manylinux{2014,_2_27,_2_28,_2_31}_aarch64)
  # pip reads markers for this machine, so torch must not name its own needs. This is the oldest torch that we support,
  # and there is no Triton, as on a Mac.
  "${pip[@]}" --no-deps torch==2.9.1 accelerate peft
  rm -r "${packages:?}/bin" # which pip would warn of
  "${pip[@]}" sympy networkx jinja2 fsspec transformers gguf llguidance psutil pydantic prometheus-client pytest scipy
  # Byte-compiling is ten times as slow under the emulator. What is left out is not imported.
  .venv/bin/python -m compileall -qq -j0 -x '/tests?/|/models/|/_inductor/|/networkx/' "$packages" "$root/usr/lib" || true
}

build() {
  CC=aarch64-linux-gnu-gcc CXX=aarch64-linux-gnu-g++ SETUPTOOLS_EXT_SUFFIX=.so \
    CPPFLAGS="-Werror -I$root/usr/include/python3.11 -idirafter $root/usr/include" .venv/bin/python setup.py --quiet \
    build_py --build-lib "$build" build_ext --build-lib "$build" --build-temp "$build-objects"
}

python() { # a CPU, and Python's arguments
  OMP_WAIT_POLICY=passive qemu-aarch64 -L $toolchain -cpu "$1" -E PYTHONPATH="$build:$packages" \
    -E LD_LIBRARY_PATH="$toolchain/lib:$root/usr/lib/aarch64-linux-gnu:$root/lib/aarch64-linux-gnu" \
    "$root/usr/bin/python3.11" -P "${@:2}"
}

check() { # a CPU, instruction sets of which the first must be its best, and pytest's arguments
  ONLINESPEC_TEST_ISAS=$2 python "$1" -m pytest -q -p no:cacheprovider "${@:3}"
}

native="not (triton or cuda or [reference)"
case ${1:-} in
install) install ;;
python) python "${@:2}" ;;
quick) # the best set on every kernel, and the others where they differ from it
  build
  best="native-bf16 or [bf16- or [bf16] or best_instruction" others="every_format or test_linear[neon-bf16"
  long="wild_arguments or never_holds or penalties_match or follow_the_filtered or noise_is_even"
  check $newest "bf16 dotprod neon" tests/kernels -k "$native and ($best or $others) and not ($long)"
  ;;
all)
  build
  check $oldest "neon portable" tests/kernels -k "$native"
  check $middle dotprod tests/kernels -k "$native"
  check $newest "bf16 i8mm" tests/kernels -k "$native"
  check $newest bf16 tests/drop_in/test_{families,packed_models}.py tests/serving/test_scheduler.py -k "$native"
  ;;
*) sed -n '2,3s/# //p' "$0" >&2 && exit 2 ;;
esac
