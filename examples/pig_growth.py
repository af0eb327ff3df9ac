"""The paper's analysis of pig weights, with its two figures. Needs pandas and matplotlib.

Usage: python pig_growth.py pigs.csv

The file has the columns pig, week and weight. The data are those of Diggle, Heagerty, Liang and Zeger (2002),
which the R package fds holds as Pigweight.
"""

import argparse

import numpy as np
import pandas
from matplotlib import pyplot

import ndtorch as nd

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("path")
table = pandas.read_csv(parser.parse_args().path).pivot(index="pig", columns="week", values="weight")
print("Squared singular values:", *(f"{value**2:,.2f}" for value in np.linalg.svd(table, compute_uv=False)[:4]))

fits = {volume: nd.geometry.rank_two(table, {"week": "increasing"}, volume) for volume in ("min", "max")}
for volume, fit in fits.items():
    print(f"volume={volume}: residual sum of squares {2 * fit.loss:.4f}")

# As in the paper, each growth curve's mean is the mean weight of all pigs.
membership, curves = fits["min"].rescale({"week": table.mean().sum()}, p=1, into="pig").factors
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(table.columns, table.T, color="0.75", linewidth=0.6)
left.plot(table.columns, curves, linewidth=2.5, label=["curve 1", "curve 2"])
left.set(xlabel="week", ylabel="weight", title="Every pig, and the two growth curves")
left.legend(frameon=False)

pigs, scale = table.index[:10].astype(str), membership[:10].sum(1)
right.plot(pigs, scale, "ko", label="scale factor")
right.bar(pigs, membership[:10, 0] / scale, label="share on curve 1")
right.set(xlabel="pig", ylim=(0, 1.4), title="The first ten pigs")
right.legend(frameon=False, ncols=2)
figure.savefig("pig_growth.png", dpi=80)
print("Saved pig_growth.png")
