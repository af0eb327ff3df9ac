"""Whole growth curves from a few measurements of each child. Needs pandas and matplotlib.

Usage: python sparse_growth.py berkeley_growth.csv

The file has the columns child, age and height. The data are those of Tuddenham and Snyder (1954), which the R package
fda holds as growth.
"""

import argparse
import warnings

import numpy as np
import pandas

import ndtorch as nd

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("path")
frame = pandas.read_csv(parser.parse_args().path)
kept = frame.groupby("child").sample(6, random_state=0)  # of 31 visits
hidden, table = frame.drop(kept.index), nd.from_frame(kept, ["child", "age"], "height")

with warnings.catch_warnings(action="ignore"):  # it is here to show what goes wrong
    plain = nd.factorize(table, 3, {"age": "increasing"}, seed=0)
pooled = nd.factorize(table, 3, {"age": nd.Curve("increasing", df=10)}, pooled="child", seed=0)
for name, fit in (("an order alone", plain), ("pooled curves", pooled)):
    print(f"{name}: error {np.sqrt(np.mean((fit.predict(hidden) - hidden.height) ** 2)):.2f} cm on the hidden visits")
lower, upper = pooled.predict_interval(hidden)
print(f"The 90% intervals cover {hidden.height.between(lower, upper).mean():.0%} of them")

nd.plot.subjects(pooled, table).savefig("sparse_growth.png", dpi=80)
print("Saved sparse_growth.png")
