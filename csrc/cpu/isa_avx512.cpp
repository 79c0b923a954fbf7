// AVX-512, and the VNNI and AMX kernels that go with it. With ONLINESPEC_EMULATE the same source is built on
// plain vectors and software tiles, so that it can be tested on a processor that has neither.
#include "target.h"

#if defined(__x86_64__)
#define LANES 16

#ifndef ONLINESPEC_EMULATE
#define USE_AVX512
BEGIN_TARGET("avx2,fma,f16c,prfchw,avx512f,avx512bw,avx512dq,avx512vl,amx-tile,amx-bf16,amx-int8")
#endif
namespace onlinespec::cpu::avx512 {
#include "all_kernels.h"
#include "tiles.h"

#include "attention_amx.h"
#include "linear_amx.h"
#include "packed_amx.h"
}  // namespace onlinespec::cpu::avx512
#ifndef ONLINESPEC_EMULATE
END_TARGET
#endif
#endif
