"""Fit an HDF5 file that is eight times the memory limit, and count how often it is read. Needs h5py and matplotlib."""

import tempfile
from typing import Any

import h5py
import numpy as np

import ndtorch as nd

SHAPE, LIMIT = (512, 256, 256), 16 << 20  # 128 MiB of float32


class Counted:
    """Anything with a shape, a dtype and slicing will do as a tensor. This one counts the cells that are read."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset, self.cells_read = dataset, 0
        self.shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks

    def __getitem__(self, box: Any) -> np.ndarray:
        part = self.dataset[box]
        self.cells_read += part.size
        return part


rng = np.random.default_rng(0)
samples = rng.random((SHAPE[0], 3))
spectra = np.exp(-(((np.linspace(0, 1, SHAPE[1])[:, None] - [0.3, 0.5, 0.7]) / 0.12) ** 2))
kinetics = 1 - np.exp(-np.linspace(0, 1, SHAPE[2])[:, None] * [1, 4, 16])

with tempfile.TemporaryDirectory() as folder, h5py.File(f"{folder}/large.h5", "w") as file:
    dataset = file.create_dataset("x", SHAPE, "float32", chunks=(16, 64, 256))
    for first in range(0, SHAPE[0], 16):
        slab = np.einsum("ir,jr,kr->ijk", samples[first : first + 16], spectra, kinetics, optimize=True)
        dataset[first : first + 16] = slab + rng.normal(0, 0.1, slab.shape)

    counted = Counted(dataset)
    fit = nd.factorize(counted, 3, [None, "unimodal", "increasing"], memory_limit=LIMIT, seed=0)
    print(fit)
    print(f"The file is {dataset.nbytes // LIMIT} times the memory limit")
    print(f"It was read {counted.cells_read / dataset.size:.0f} times, for all {len(fit.restarts)} restarts together")

nd.plot.factors(fit, ["sample", "wavelength", "time"]).savefig("large_file.png", dpi=80)
print("Saved large_file.png")
