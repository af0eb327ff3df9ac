"""The Triton backend, for CUDA and ROCm."""
