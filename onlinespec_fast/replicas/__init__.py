"""Several engines on Ray that learn as one."""

from importlib.util import find_spec

if find_spec("ray") is None:
    raise ImportError("replicas need Ray: install onlinespec-fast with its `ray` extra, or pip install ray")

from .cluster import start_local_ray
from .pool import Replicas

__all__ = ["Replicas", "start_local_ray"]
