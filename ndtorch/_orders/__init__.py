"""Partial orders, and the plans that the projection kernels read."""
