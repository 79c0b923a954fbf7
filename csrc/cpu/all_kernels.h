// Included once per instruction set, inside its namespace, with LANES defined.
#include "simd.h"

#include "byte_products.h"
#include "outer_products.h"
#include "turning.h"

#include "checksum.h"
#include "descend.h"
#include "distill_loss.h"
#include "gated_delta.h"
#include "layer_ops.h"
#include "linear.h"
#include "low_rank.h"
#include "small_products.h"
#include "top_tokens.h"
#include "tree_attention.h"
#include "tree_conv.h"
#include "verify.h"

// These build on the ones above, and each on the one before it.
#include "blend_loss.h"
#include "packed_blocks.h"
#include "packed_inputs.h"
#include "packed_linear.h"

#include "grouped_linear.h"
#include "routing.h"

#if defined(USE_NEON)
constexpr Summing kBaseSumming = Summing::widened;
#else
constexpr Summing kBaseSumming = Summing::pairs;
#endif

extern const Kernels table = {linear,         rms_norm,       swiglu,       rope_and_cache,
                              tree_attention, verify,         distill_loss, blend_loss,
                              top_tokens,     descend,        checksum,     add_low_rank,
                              scale_add,      tree_conv,      gated_delta,  packed_linear<kBaseSumming>,
                              unpack_rows,    route,          permute,      grouped_linear<kBaseSumming>,
                              combine,        clamped_swiglu, dots,         gate,
                              softmax_terms};

#if defined(USE_NEON)
Task packed_linear_sdot(const PackedArgs& args) { return packed_linear<Summing::sdot>(args); }
Task grouped_linear_sdot(const GroupedArgs& args) { return grouped_linear<Summing::sdot>(args); }

// Pairing a block's codes for smmla takes as many instructions as four rows then save.
constexpr int64_t kFewestSmmlaRows = 4;

Task packed_linear_smmla(const PackedArgs& args) {
  return args.x.shape[0] < kFewestSmmlaRows ? packed_linear_sdot(args) : packed_linear<Summing::smmla>(args);
}

Task grouped_linear_smmla(const GroupedArgs& args) {
  const bool has_few = args.x.shape[0] < kFewestSmmlaRows * args.weights.shape[0];
  return has_few ? grouped_linear_sdot(args) : grouped_linear<Summing::smmla>(args);
}
#elif LANES > 4
Task packed_linear_vnni(const PackedArgs& args) { return packed_linear<Summing::quads>(args); }
Task grouped_linear_vnni(const GroupedArgs& args) { return grouped_linear<Summing::quads>(args); }
#endif
