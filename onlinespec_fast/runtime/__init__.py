"""How work runs on a device: captured graphs, memory, threads and profiling. Nothing here knows of decoding."""
