// NEON, which every 64-bit ARM processor has, and the kernels for the extensions that go with it.
#include "target.h"

#if defined(__aarch64__)
#define LANES 4
#define USE_NEON

// Instructions of an extension are written as assembly, so that the rest of the build does not assume them. This
// lets the assembler take them. GNU's keeps the setting for the rest of the file, so it must cover all else that a
// -march flag may have allowed.
#if defined(__ARM_FEATURE_DOTPROD) && defined(__ARM_FEATURE_MATMUL_INT8) && defined(__ARM_FEATURE_BF16)
#define WITH_EXTENSIONS
#else
#define WITH_EXTENSIONS ".arch armv8.6-a+sve+sha3\n\t"
#endif

namespace onlinespec::cpu::neon {
#include "all_kernels.h"

#include "linear_bfmmla.h"
}  // namespace onlinespec::cpu::neon
#endif
