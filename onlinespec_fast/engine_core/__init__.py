"""Serves requests: takes them in, steps the scheduler for them, and hands their feedback to learning."""
