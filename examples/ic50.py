"""From a table of doses to half-maximal concentrations (IC50), with 90% intervals. Needs pandas and matplotlib.

Usage: python ic50.py ccle_dose_response.csv

The file has the columns cell_line, drug, conc (in µM) and viability (in %). The data are from the Cancer Cell Line
Encyclopedia, as in github.com/pkimes/PR2020replicathon (CC BY-SA 4.0).
"""

import argparse

import numpy as np
import pandas
from matplotlib import pyplot

import ndtorch as nd

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("path")
frame = pandas.read_csv(parser.parse_args().path).query("drug == 'PD-0325901'")
table = nd.from_frame(frame, ["cell_line", "conc"], "viability", repeats="mean")

# Each cell line mixes four falling curves, and borrows strength from the others.
fit = nd.factorize(table, 4, {"conc": nd.Curve("decreasing", scale="log")}, pooled="cell_line", seed=0)
by_sensitivity = frame.groupby("cell_line").viability.mean().sort_values().index
lines = {"cell_line": by_sensitivity[5:185:30]}
ic50 = fit.crossing(lines, 50, along="conc")
draws = nd.bootstrap(table, fit, draws=100, seed=0)
lower, upper = draws.interval(lambda refit: refit.crossing(lines, 50, along="conc"))

doses = np.geomspace(frame.conc.min(), frame.conc.max(), 100)
figure, axes = pyplot.subplots(2, 3, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
for ax, line, middle, low, high in zip(axes.flat, lines["cell_line"], ic50, lower, upper, strict=True):
    print(f"{line:10} IC50 {middle:.2g} µM ({low:.2g} to {high:.2g})")  # inf: it does not fall to 50% at these doses
    ax.semilogx("conc", "viability", "o", data=frame[frame.cell_line == line], color="0.3")
    ax.plot(doses, fit.predict({"cell_line": line, "conc": doses}))
    ax.axvspan(*np.clip([low, high], doses[0], doses[-1]), alpha=0.2, linewidth=0)
    ax.axhline(50, color="0.6", linestyle=":")
    ax.set_title(line)
figure.supxlabel("concentration, µM")
figure.supylabel("viability, %")
figure.savefig("ic50.png", dpi=80)
print("Saved ic50.png")
