"""The threads under the kernels. `make test-threads` runs all kernel tests on each kind, under ThreadSanitizer."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from onlinespec_kernels import linear
from onlinespec_kernels.backend import THREAD_RUNTIME, dismiss_team


def test_callers_on_several_threads_keep_apart_while_their_teams_come_and_go():
    x, weights = torch.randn(5, 64), torch.randn(4, 200, 64)
    expected = [linear(x, weight) for weight in weights]

    def call(index):
        for turn in range(30):
            torch.set_num_threads(1 + turn // 3 % 4)
            assert torch.equal(linear(x, weights[index]), expected[index])
            if turn % 7 == index:
                dismiss_team()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(call, range(4)))


@pytest.mark.skipif("ONLINESPEC_TEST_THREADS" not in os.environ, reason="runs under `make test-threads`")
def test_the_forced_threads_are_the_ones_in_use():
    assert os.environ["ONLINESPEC_TEST_THREADS"] == THREAD_RUNTIME
