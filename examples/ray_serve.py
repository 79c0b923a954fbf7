"""Runs two replicas that share a learner, behind Ray Serve. Usage: python examples/ray_serve.py MODEL [PORT]

Needs `pip install "ray[serve]"`. It answers a few requests of its own and stops; a real service would stay up.
"""

import asyncio
import sys

import ray
import requests
from ray import serve
from transformers import AutoTokenizer

from onlinespec_fast.metrics import Metrics
from onlinespec_fast.replicas import Replicas, start_local_ray


@serve.deployment(ray_actor_options={"num_cpus": 0})  # it only hands requests on
class Completions:
    def __init__(self, model):
        self.tokenizer, self.replicas = AutoTokenizer.from_pretrained(model), Replicas(model, replicas=2)

    async def __call__(self, request):
        if request.url.path == "/metrics":
            return Metrics(self.replicas).text()
        input_ids = self.tokenizer((await request.json())["prompt"], return_tensors="pt")["input_ids"]
        tokens, _ = await asyncio.to_thread(self.replicas.complete, input_ids, max_new_tokens=48)
        return {"text": self.tokenizer.decode(tokens, skip_special_tokens=True)}


port = int(sys.argv[2]) if len(sys.argv) > 2 else 8000
start_local_ray(cpus=3)  # on a cluster: ray.init(address)
serve.start(http_options={"host": "127.0.0.1", "port": port})
serve.run(Completions.bind(sys.argv[1]))

for city in ("Lisbon", "Nairobi", "Osaka"):
    print(requests.post(f"http://127.0.0.1:{port}", json={"prompt": f"Three things to see in {city}:"}).json())
print(requests.get(f"http://127.0.0.1:{port}/metrics").text)
serve.shutdown()
ray.shutdown()
