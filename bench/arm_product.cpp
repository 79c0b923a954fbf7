// Runs one packed product on zeros, so that arm_instructions.py can count its instructions.
//   arm_product ROWS OUTPUTS INPUTS INSTRUCTION_SET PACKING   runs ours
//   arm_product ROWS OUTPUTS INPUTS LIBRARY SYMBOL            runs one of llama.cpp's gemv or gemm functions
#include <dlfcn.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "../csrc/cpu/kernels.h"

using namespace onlinespec;

// Untouched pages, so that a larger array takes no more instructions to make.
static View zeros(DType dtype, int64_t rows, int64_t columns) {
  const int64_t size = item_size(dtype);
  return {static_cast<char*>(std::calloc(1 << 26, 1)), dtype, 2, {rows, columns}, {columns * size, size}};
}

int main(int, char** argv) {
  const int rows = std::atoi(argv[1]), outputs = std::atoi(argv[2]), inputs = std::atoi(argv[3]);
  const View x = zeros(DType::f32, rows, inputs), out = zeros(DType::f32, rows, outputs);
  if (std::strchr(argv[4], '/')) {
    using Product =
        void(int inputs, float* out, size_t stride, const void* weights, const void* x, int rows, int outputs);
    void* library = dlopen(argv[4], RTLD_LAZY);
    const auto product = library ? reinterpret_cast<Product*>(dlsym(library, argv[5])) : nullptr;
    if (!product) return std::fprintf(stderr, "%s\n", dlerror()), 1;
    product(inputs, out.at<float>(), outputs, zeros(DType::u8, 1, 1).data, x.data, rows, outputs);
    return 0;
  }
  const Packing packing = Packing(std::atoi(argv[5]));
  const PackedFormat format = format_of(packing);
  const View panels =
      zeros(DType::u8, outputs / kPanelOutputs, inputs / format.record_inputs() * format.record_bytes());
  run_tasks({cpu::kernels_for(argv[4]).packed_linear({{x, {{panels, {}, out}}, 1}, {packing}, {}})}, 1);
}
