"""The bridge to transformers: from the arguments of `generate` to a request and back, and the loading of models."""
