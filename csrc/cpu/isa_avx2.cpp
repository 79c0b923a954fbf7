#include "target.h"

#if defined(__x86_64__)
#define LANES 8
#define USE_AVX2

BEGIN_TARGET("avx2,fma,f16c,prfchw")
namespace onlinespec::cpu::avx2 {
#include "all_kernels.h"
}
END_TARGET
#endif
