import torch

from kernel_helpers import assert_close
from onlinespec_kernels import Sampling, foresee, top_tokens, verify_tree
from onlinespec_kernels.foresee import foresee_reference


def test_it_equals_the_reference_and_gives_nan_no_chance(backend):
    tokens, logprobs = torch.randint(50000, (2, 3, 5)), torch.randn(2, 3, 9).log_softmax(2)[..., :5].clone()
    logprobs[0, 1], logprobs[1, 2, 3] = torch.nan, -torch.inf
    sampling, positions = Sampling.create(2, tokens.device, temperature=0.8, seed=2**40), torch.randint(999, (2, 3))
    found = foresee(tokens, logprobs, sampling, positions)
    assert_close(found, foresee_reference(tokens, logprobs, sampling, positions))
    assert (found[0, 1].tolist(), float(found[1, 2, 3])) == ([0] * 5, 0)


def test_its_favourite_is_what_the_target_draws_from_the_same_logits(backend):
    logits, roots, positions = torch.randn(12, 1, 8), torch.zeros(12, 1, dtype=torch.int64), torch.arange(12)
    sampling, (tokens, logprobs) = Sampling.create(12, logits.device, temperature=1.3), top_tokens(logits[:, 0], 8)
    best = foresee(tokens[:, None], logprobs[:, None], sampling, positions[:, None])[:, 0].argmax(1)
    assert (
        verify_tree(logits, roots, roots - 1, sampling, positions).tolist() == tokens.gather(1, best[:, None]).tolist()
    )
    assert best.any()
