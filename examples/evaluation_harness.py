"""Runs lm-evaluation-harness on an accelerated model. Usage: python examples/evaluation_harness.py MODEL

Needs `pip install "lm-eval[hf]"`. Only `generate_until` tasks gain: the others never call `model.generate`.
"""

import sys
import warnings

from datasets import Dataset
from lm_eval import simple_evaluate
from lm_eval.models.huggingface import HFLM

from onlinespec_fast import accelerate

capitals = {"Portugal": "Lisbon", "Kenya": "Nairobi", "Japan": "Tokyo", "Peru": "Lima", "Canada": "Ottawa"}
questions = Dataset.from_list([{"country": country, "capital": city} for country, city in capitals.items()])
task = {
    "task": "capitals",
    "custom_dataset": lambda **ignored: {"test": questions},
    "test_split": "test",
    "output_type": "generate_until",
    "doc_to_text": "Question: What is the capital of {{country}}?\nAnswer: The capital",
    "doc_to_target": "capital",
    "generation_kwargs": {"until": ["Question:"], "max_gen_toks": 32, "do_sample": False},
    "process_results": lambda doc, answers: {"acc": doc["capital"] in answers[0]},
    "metric_list": [{"metric": "acc", "aggregation": "mean", "higher_is_better": True}],
}

warnings.filterwarnings("error", "decoding without speculation")
harness = HFLM(sys.argv[1], dtype="float32", device="cpu")
with accelerate(harness.model) as engine:
    print(simple_evaluate(harness, tasks=[task])["results"]["capitals"])
    print(engine.stats.requests, "requests,", engine.stats)
    assert engine.stats.requests, "the harness did not call `model.generate`"
