"""Connects to Ray, and sizes the resources that each actor asks for."""

import logging
import os
import warnings
from collections.abc import Sequence
from unittest.mock import patch

import ray
import torch


def start_local_ray(cpus: int) -> None:
    """Starts Ray on loopback alone, with no dashboard and no usage reports."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    # Ray has no argument for either of these. It swaps a loopback address for the machine's own unless clusters
    # are disabled, and even with reports off its dashboard process asks cloud metadata services where it runs.
    with (
        patch.dict(os.environ, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"),
        patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        patch("ray._private.node.Node.start_api_server"),
    ):
        ray.init("local", num_cpus=cpus, include_dashboard=False, logging_level=logging.ERROR)


class Cluster:
    """A connection to Ray, which it starts locally if need be. On exit it closes only a connection that it opened."""

    def __init__(self, address: str | None, actors: int, threads: int | None) -> None:
        self._connects = not ray.is_initialized()
        if address is not None and not self._connects:
            raise ValueError(f"this process is already connected to Ray, so it cannot connect to {address}")
        self._is_local = self._connects and address is None
        if self._is_local:
            start_local_ray(max(torch.get_num_threads(), actors * (threads or 1)))
        elif self._connects:
            ray.init(address, logging_level=logging.ERROR)
        self._total = ray.cluster_resources()
        cores = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
        # Actors do not span nodes, so this finds the most threads per actor with which all of them still fit.
        fitting = (count for count in range(1, max(cores) + 1) if sum(each // count for each in cores) >= actors)
        self.threads = threads or max(fitting, default=1)
        self.default_device = "cuda" if self._total.get("GPU") else "cpu"

    def resources(self, device: str) -> dict[str, int]:
        return {"num_cpus": self.threads, "num_gpus": int(device == "cuda")}

    def check_fits(self, devices: Sequence[str]) -> None:
        for kind, needed in (("CPU", self.threads * len(devices)), ("GPU", devices.count("cuda"))):
            if needed > (present := int(self._total.get(kind, 0))):
                problem = f"the replicas and their learner need {needed} {kind}s, and Ray has {present}"
                if self._is_local:
                    raise ValueError(problem)
                warnings.warn(f"{problem}; waiting for the cluster to grow", stacklevel=3)

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._connects:
            ray.shutdown()
