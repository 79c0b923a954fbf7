// Four lanes in whatever the compiler's baseline offers (SSE2, NEON).
#include "target.h"

#define LANES 4

namespace onlinespec::cpu::portable {
#include "all_kernels.h"
}
