"""An OpenAI-compatible server on an Engine or on Replicas. It needs the `serve` extra."""
