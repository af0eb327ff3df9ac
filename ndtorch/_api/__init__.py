"""The top-level functions and their results. Each is a few steps: read the input, run the engine, wrap the outcome."""
