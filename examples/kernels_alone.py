"""Runs one round of tree verification on random tensors, with torch and the kernels only."""

import torch

from onlinespec_kernels import KVCache, Sampling, distill_loss, tree_ancestors, tree_attention, verify_tree

tokens = torch.tensor([[7, 3, 5, 2]])  # the root 7 has the children 3 and 5, and 5 has the child 2
parents = torch.tensor([[-1, 0, 0, 2]])

cache = KVCache.allocate(layers=1, batch=1, kv_heads=2, capacity=128, head_size=64, dtype=torch.float32, device="cpu")
cache.entries.normal_()  # a model would write these with rope_and_cache
cache.lengths.fill_(100)
attended = tree_attention(torch.randn(1, 4, 8, 64), *cache.layer(0), cache.lengths, tree_ancestors(parents))

logits = 9 * torch.eye(10)[None, [5, 0, 2, 9]]  # the target's choice after each node
verdict = verify_tree(logits, tokens, parents, Sampling.create(1), positions=cache.lengths)
cache.commit(verdict.path, verdict.counts)
print("emitted tokens:", verdict.tolist(), "cache length:", cache.lengths.tolist(), "attention:", attended.shape)

draft_logits = torch.zeros(4, 10, requires_grad=True)
result = distill_loss(draft_logits, logits[0])
result.loss.backward()
print("KL:", result.loss.item(), "acceptance rate:", result.acceptance.mean().item())
