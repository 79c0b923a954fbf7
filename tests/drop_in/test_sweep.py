"""The quick part of `make test-models`: a model type for each way of being served, or of not being."""

import pytest

from every_model import sweep_one

OUTCOMES = {
    "fused": "gemma3_text qwen3_5_text granite",
    "generic": "deepseek_v3 gemma3n_text gpt_neox opt",
    "plain": "bart falcon_h1 llama4_text mamba2 recurrent_gemma",
}


@pytest.mark.parametrize(("model_type", "outcome"), [(name, key) for key in OUTCOMES for name in OUTCOMES[key].split()])
def test_a_type_is_exact_or_falls_back_with_a_reason(model_type, outcome):
    found, remark = sweep_one(model_type)
    assert found == outcome, remark
