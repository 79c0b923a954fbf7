// AVX-512, and the AMX product that goes with it. With ONLINESPEC_EMULATE the same source is built on
// plain vectors and software tiles, so that it can be tested on a processor that has neither.
#include "target.h"

#if defined(__x86_64__)
#define LANES 16

#ifndef ONLINESPEC_EMULATE
#define USE_AVX512
BEGIN_TARGET("avx2,fma,f16c,avx512f,avx512bw,avx512dq,avx512vl,amx-tile,amx-bf16")
#endif
namespace onlinespec::cpu::avx512 {
#include "all_kernels.h"
#include "linear_amx.h"
}
#ifndef ONLINESPEC_EMULATE
END_TARGET
#endif
#endif
