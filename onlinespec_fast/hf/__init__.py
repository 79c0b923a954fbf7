"""The bridge to transformers: one call to `generate` as sequences, and the loading of models."""
