"""Deaths of snails among 20 at risk, with three ordered modes. Needs pandas and matplotlib.

Usage: python snails.py snails.csv

The data are `snails` in the R package MASS. This writes the file:
Rscript -e 'write.csv(setNames(MASS::snails, c("species", "weeks", "humidity", "temperature", "deaths", "trials")),
"snails.csv")'
"""

import argparse

import pandas

import ndtorch as nd

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("path")
frame = pandas.read_csv(parser.parse_args().path)
frame["died"] = frame.deaths / frame.trials
table = nd.from_frame(frame, ["species", "weeks", "humidity", "temperature"], "died", weights="trials")

# The odds of death rise with exposure and heat, and fall with humidity.
orders = {"weeks": "increasing", "humidity": "decreasing", "temperature": "increasing"}
fits = {rank: nd.factorize(table, rank, orders, loss="binomial", seed=0) for rank in (1, 2)}
for rank, fit in fits.items():
    print(f"rank {rank}: deviance {2 * fit.loss:.2f} on {len(frame)} cells")

# A second component gains little, so one product of four effects will do.
case = {"species": ["A", "B"], "weeks": 3.5, "humidity": 63, "temperature": 18}
draws = nd.bootstrap(table, fits[1], seed=0)
lower, upper = draws.interval(lambda refit: refit.predict(case))
for species, chance, low, high in zip(case["species"], fits[1].predict(case), lower, upper, strict=True):
    print(f"Species {species} after 3.5 weeks at 63% and 18 °C: {chance:.0%} die ({low:.0%} to {high:.0%})")

nd.plot.factors(draws).savefig("snails.png", dpi=70)
print("Saved snails.png")
