"""The paper's 51 rows beside ours: `python -m experiments.tables [single-well multi-well bridge systemic-risk]`."""

from typing import Any, Literal

import cyclopts
import numpy as np

from experiments.report import in_parallel, publish, publish_card, record, short, table
from experiments.rows import OPERATORS, Row, case_of, measure, paper_errors, paper_rows

Results = dict[str, np.ndarray]


def _full_record(row: Row, results: Results) -> dict[str, Any]:
    """The means over the tasks, for the row's own setting and for those that go with it."""
    full: dict[str, Any] = {name: row[name] for name in ("experiment", "prompt", "dim", "gamma", "swept")}
    full |= {"the paper's trajectory": paper_errors(row)[0], "the paper's score": paper_errors(row)[1]}
    errors = results[row["prompt"]]
    full |= dict(zip(("trajectory", "score", "trajectory by spread", "in range"), errors.mean(0), strict=True))
    full |= dict(zip(("trajectory std", "score std"), errors.std(0), strict=False))
    for setting in sorted(results.keys() - {"parametric", "cloud"}) if row["prompt"] == "cloud" else ():
        full |= dict(zip((f"{setting}: trajectory", f"{setting}: score"), results[setting].mean(0), strict=False))
    return full


def _summary(rows: list[dict[str, Any]]) -> list[str]:
    """The worst over a table's rows: the error, its ratio to the paper's, and its ratio to the plug-in's."""

    def worst(below: str | None) -> list[float]:
        return [
            max(row[name] / (row[f"{below}{name}"] if below else 1) for row in rows) for name in ("trajectory", "score")
        ]

    ratios = ["{:.2g} / {:.2g}".format(*worst("the paper's "))]
    ratios.append("{:.2f} / {:.2f}".format(*worst("cloud, plug-in: ")) if rows[0]["prompt"] == "cloud" else "")
    return [f"{rows[0]['experiment']}, {rows[0]['prompt']}", str(len(rows)), short(*worst(None)), *ratios]


def main(*experiments: Literal["single-well", "multi-well", "bridge", "systemic-risk"]) -> None:
    """Evaluate the shipped operators, and write the tables into the results page.

    Args:
        experiments: The tables to measure again. The default is all.
    """
    rows = [row for row in paper_rows() if row["experiment"] in (experiments or OPERATORS)]
    cases = sorted(set(map(case_of, rows)), key=lambda case: (case.experiment != "multi-well", -case.dim, case))
    results = dict(zip(cases, in_parallel(measure, [(case, not case.swept) for case in cases]), strict=True))
    full = [_full_record(row, results[case_of(row)]) for row in rows]
    for experiment in experiments or OPERATORS:
        own = [row for row in full if row["experiment"] == experiment]
        record(experiment, own)
        groups = [
            [row for row in own if row["prompt"] == prompt] for prompt in dict.fromkeys(row["prompt"] for row in own)
        ]
        header = ["rows", "count", "error, worst row", "relative to the paper", "relative to the plug-in"]
        publish("results", experiment, table(header, map(_summary, groups)))
        publish_card(
            OPERATORS[experiment],
            f"the paper's {experiment} rows",
            f"mean trajectory / score error at most {_summary(groups[0])[2]}",
        )


if __name__ == "__main__":
    cyclopts.run(main)
