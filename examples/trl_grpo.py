"""TRL's GRPO samples through `model.generate`, so it is sped up too. Usage: python examples/trl_grpo.py MODEL

Needs `pip install trl peft`. It trains a LoRA for two steps to count on without repeating itself, and saves nothing.
"""

import sys
import tempfile
import warnings

from datasets import Dataset
from peft import LoraConfig
from transformers import AutoModelForCausalLM
from trl import GRPOConfig, GRPOTrainer

from onlinespec_fast import accelerate


def variety(completions, **ignored):
    return [float(len(set(text.split()))) for text in completions]


warnings.filterwarnings("error", "decoding without speculation")
model = AutoModelForCausalLM.from_pretrained(sys.argv[1], dtype="bfloat16")
prompts = Dataset.from_dict({"prompt": ["Step 1, step 2, step 3,", "Day 1, day 2, day 3,"]})

# The default measures which tree size pays, but this run is too short for that.
with tempfile.TemporaryDirectory() as folder, accelerate(model, nodes=8) as engine:
    config = GRPOConfig(
        folder,
        max_steps=2,
        per_device_train_batch_size=2,
        num_generations=2,
        max_completion_length=32,
        temperature=0.7,
        use_cpu=True,
        save_strategy="no",
        report_to="none",
    )
    GRPOTrainer(model, variety, config, prompts, peft_config=LoraConfig(task_type="CAUSAL_LM")).train()
    print(engine.stats.requests, "requests,", engine.stats)
    assert engine.stats.requests, "the trainer did not call `model.generate`"
