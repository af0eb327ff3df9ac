"""The native backend: the compiled core, on the CPU."""
