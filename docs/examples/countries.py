"""Follow 142 countries through four years of data, and predict the eight years between. Data: Gapminder (CC BY)."""

import csv
import importlib.metadata

import numpy as np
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


def main(picture="countries.png"):
    years, values = long_table()
    solution = nf.solve(nf.Snapshots([nf.Cloud(values[years == year]) for year in SEEN], SEEN))

    distances = {"the solution": [], "the nearest year seen": [], "the years on both sides, pooled": []}
    for year in np.setdiff1d(years, SEEN):
        before, after = (SEEN[np.searchsorted(SEEN, year) + side] for side in (-1, 0))
        predicted = solution.transport(solution.inverse(values[years == before], before), year)
        nearest = before if year - before <= after - year else after
        guesses = predicted, values[years == nearest], values[np.isin(years, [before, after])]
        for found, guess in zip(distances.values(), guesses, strict=True):
            found.append(energy_distance(guess, values[years == year]))
    means = {name: np.mean(found) for name, found in distances.items()}
    for name, distance in means.items():
        print(f"Mean energy distance from the years left out to {name}: {distance:.4f}")

    nf.plot.save(
        nf.plot.overview(solution, labels=["log income, standardised", "life expectancy, standardised"]), picture
    )
    return means


if __name__ == "__main__":
    main()
