// Included once per instruction set, inside its namespace, with LANES defined.
#include "simd.h"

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

#include "blend_loss.h"  // builds on distill_loss.h

extern const Kernels table = {linear,       rms_norm,   swiglu,      rope_and_cache, tree_attention, verify,
                              distill_loss, blend_loss, top_tokens,  descend,        checksum,       add_low_rank,
                              scale_add,    tree_conv,  gated_delta, dots,           gate,           softmax_terms};
