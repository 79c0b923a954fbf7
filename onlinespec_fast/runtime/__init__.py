"""How work runs on a device: recorded regions, memory, threads and profiling. Nothing here knows of decoding."""
