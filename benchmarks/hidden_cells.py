"""Hiding some of a table's cells, to be predicted from the others."""

import numpy as np
import pandas


def wide_table(path: str) -> pandas.DataFrame:
    """From a file with a row for each subject, time and value."""
    frame = pandas.read_csv(path)
    subject, time, value = frame.columns[:3]
    return frame.pivot_table(value, subject, time)


def at_random(values: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Which observed cells to hide. A subject who would have none left keeps the first."""
    seen = ~np.isnan(values).reshape(len(values), -1)
    hidden = (np.random.default_rng(seed).random(seen.shape) < share) & seen
    emptied = (hidden == seen).all(1)
    hidden[emptied, seen[emptied].argmax(1)] = False
    return hidden.reshape(values.shape)
