"""Follow 142 countries through four years of data, and predict the eight years between. Data: Gapminder (CC BY)."""

import csv
import importlib.metadata

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import nfist_jax as nf

SEEN = [1952, 1972, 1992, 2007]


def long_table():
    """Each row's year, and its log income and life expectancy, standardised so that a unit of each is alike."""
    path = importlib.metadata.distribution("gapminder").locate_file("gapminder/gapminder.csv")
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    years = np.array([int(row["year"]) for row in rows])
    values = np.array([[np.log(float(row["gdpPercap"])), float(row["lifeExp"])] for row in rows])
    seen = values[np.isin(years, SEEN)]
    return years, (values - seen.mean(0)) / seen.std(0)


def energy_distance(x, y):
    return 2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean()


def draw(picture, solution, years, values):
    """Three of the years left out: where the countries were, beside where they were predicted to be."""
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    for axes, before, year in zip(
        figure.subplots(1, 3, sharex=True, sharey=True), SEEN, (1962, 1982, 2002), strict=False
    ):
        last = values[years == before]
        axes.scatter(*last.T, s=10, color="lightgrey", label="the last year seen")
        axes.scatter(*solution.transport(last, year, start=before).T, s=16, label="predicted")
        axes.scatter(
            *values[years == year].T, s=22, marker="+", color="#c0392b", linewidths=1, label="true, and left out"
        )
        axes.set(
            title=f"{year}, from {before}", xlabel="log income, standardised", ylabel="life expectancy, standardised"
        )
        axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    nf.plot.save(figure, picture)


def main(picture="countries.png"):
    years, values = long_table()
    solution = nf.solve(nf.Snapshots([nf.Cloud(values[years == year]) for year in SEEN], SEEN))

    distances = {"the solution": [], "the nearest year seen": [], "the years on both sides, pooled": []}
    for year in np.setdiff1d(years, SEEN):
        before, after = (SEEN[np.searchsorted(SEEN, year) + side] for side in (-1, 0))
        predicted = solution.transport(values[years == before], year, start=before)
        nearest = before if year - before <= after - year else after
        guesses = predicted, values[years == nearest], values[np.isin(years, [before, after])]
        for found, guess in zip(distances.values(), guesses, strict=True):
            found.append(energy_distance(guess, values[years == year]))
    means = {name: np.mean(found) for name, found in distances.items()}
    for name, distance in means.items():
        print(f"Mean energy distance from the years left out to {name}: {distance:.4f}")

    draw(picture, solution, years, values)
    return means


if __name__ == "__main__":
    main()
