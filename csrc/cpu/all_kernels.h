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

extern const Kernels table = {linear,         rms_norm,       swiglu,       rope_and_cache,
                              tree_attention, verify,         distill_loss, blend_loss,
                              top_tokens,     descend,        checksum,     add_low_rank,
                              scale_add,      tree_conv,      gated_delta,  packed_linear<Summing::pairs>,
                              unpack_rows,    route,          permute,      grouped_linear<Summing::pairs>,
                              combine,        clamped_swiglu, dots,         gate,
                              softmax_terms};

#if LANES > 4
Task packed_linear_vnni(const PackedArgs& args) { return packed_linear<Summing::quads>(args); }
Task grouped_linear_vnni(const GroupedArgs& args) { return grouped_linear<Summing::quads>(args); }
#endif
