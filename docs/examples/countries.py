"""Bridge 142 countries from 1957 to 2007, and compare the predicted 1982 with the real one. Data: Gapminder (CC BY)."""

import csv
import importlib.metadata

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import nfist_jax as nf


def countries():
    """Log income and life expectancy in three years, standardised together."""
    path = importlib.metadata.distribution("gapminder").locate_file("gapminder/gapminder.csv")
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    years = np.array([int(row["year"]) for row in rows])
    values = np.array([[np.log(float(row["gdpPercap"])), float(row["lifeExp"])] for row in rows])
    ends = values[np.isin(years, [1957, 2007])]
    return [(values[years == year] - ends.mean(0)) / ends.std(0) for year in (1957, 1982, 2007)]


def energy_distance(x, y):
    return 2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean()


def main(picture="countries.png", refine=None):
    early, middle, late = countries()
    solution = nf.solve(nf.Bridge(nf.Cloud(early), nf.Cloud(late), gamma=0.05), refine=refine)
    predicted = np.asarray(solution.transport(early, 0.5))

    guesses = {"the bridge": predicted, "1957": early, "2007": late, "both ends pooled": np.vstack([early, late])}
    distances = {name: energy_distance(guess, middle) for name, guess in guesses.items()}
    for name, distance in distances.items():
        print(f"Energy distance from the real 1982 to {name}: {distance:.3f}")

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, points, year in zip(panels, (early, middle, late), (1957, 1982, 2007), strict=True):
        axes.scatter(*points.T, s=12, color="grey", label="real")
        axes.set(title=year, xlabel="log income, standardised")
    panels[1].scatter(*predicted.T, s=12, color="tab:orange", label="predicted")
    panels[0].set_ylabel("life expectancy, standardised")
    panels[1].legend(loc="lower right")
    nf.plot.save(figure, picture)
    return distances


if __name__ == "__main__":
    main()
