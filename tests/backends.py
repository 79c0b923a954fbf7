"""The back ends that tests run on."""

import os

import pytest
import torch

from onlinespec_kernels.backend import instruction_sets

INSTRUCTION_SETS = os.environ.get("ONLINESPEC_TEST_ISAS", "").split() or instruction_sets()
TRITON = (
    pytest.param("triton", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="the cuda variant covers it")),
    pytest.param("cuda", marks=pytest.mark.cuda),
)
