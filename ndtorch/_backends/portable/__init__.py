"""Algorithms in vectorised torch alone. Their loops run over levels or stages, never rows or elements."""
