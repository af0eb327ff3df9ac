"""Checking the GPU path without a GPU. docs/gpu.md says what each part can show.

standin/        strict "cuda" devices for a CPU build of torch, which count launches, waits and bytes
ptx/            an interpreter for the compiled kernels, which checks bounds and finds races
simulated.py    runs the backend's launches in that interpreter
machine_code.py compiles them for other targets, and counts their instructions and spills
"""
