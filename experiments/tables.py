"""The paper's 51 rows beside ours: `python -m experiments.tables [single-well multi-well bridge systemic-risk]`."""

import csv
from pathlib import Path
from typing import Any, Literal

import cyclopts
import numpy as np

import nfist_jax as nf
from experiments import protocol
from experiments.report import in_parallel, publish, publish_card, short, table
from experiments.rows import OPERATORS, Case, measure, through_clouds
from experiments.timing import median_seconds, standard_calls

Row = dict[str, str]
Results = dict[str, np.ndarray]

# The most that our errors may be, as a share of the paper's: trajectory, then score.
SHARES = {
    "single-well": (1 / 10,) * 2,
    "multi-well": (1 / 4, 1 / 3),
    "bridge": (1 / 50,) * 2,
    "systemic-risk": (1 / 20,) * 2,
}


def paper_rows() -> list[Row]:
    with Path(__file__).with_name("paper_results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def case_of(row: Row) -> Case:
    return Case(row["experiment"], int(row["dim"]), float(row["gamma"]) if row["gamma"] else None, row["swept"])


def paper_errors(row: Row) -> np.ndarray:
    return np.array([float(row["trajectory_error"]), float(row["score_error"])])


def _timed_task(row: Row) -> Any:
    random, case = protocol.generator("timing"), case_of(row)
    task = case.task(random)
    return (
        task
        if row["prompt"] == "parametric"
        else through_clouds(task, random, initial_is_known=case.experiment == "multi-well")[0]
    )


def _cells(row: Row, results: Results, seconds: list[float]) -> dict[str, str]:
    case, errors, paper = case_of(row), results[row["prompt"]], paper_errors(row)
    mean, std, ratio = errors.mean(0), errors.std(0), errors.mean(0)[:2] / paper
    cells = {"varied": case.swept} if case.swept else {"d": row["dim"], "gamma": row["gamma"]}
    cells |= {
        "trajectory": f"{short(mean[0])} ± {short(std[0])}",
        "score": f"{short(mean[1])} ± {short(std[1])}",
        "by spread": short(mean[2]),
        "the paper's": short(*paper),
        "ours / the paper's": f"{ratio[0]:.2g} / {ratio[1]:.2g}",
    }
    is_met = np.all(ratio <= SHARES[case.experiment])
    if row["prompt"] == "cloud":
        means = {name: values.mean(0) for name, values in results.items()}
        cells["plug-in"] = short(*means["cloud, plug-in"][:2])
        if case.experiment == "multi-well":
            cells["100 points in all"] = f"{short(*means['100 in all'][:2])} ({means['100 in all'][3]:.0%} in range)"
            is_met = np.all(ratio <= (1 if case.dim == 2 else 0.6))
        else:
            floors = [means[name][:2] / means[f"{name}, plug-in"][:2] for name in ("cloud", "samples only")]
            cells["samples only"] = short(*means["samples only"][:2])
            cells["its plug-in"] = short(*means["samples only, plug-in"][:2])
            cells["worst ratio to plug-in"] = f"{np.max(floors):.3f}"
            is_met = np.max(floors) <= 1.1
    return cells | {
        "target": verdict(is_met) + ("" if mean[3] == 1 else f" ({mean[3]:.0%} in range)"),
        "ms, without / with score": " / ".join(
            f"{1e3 * each:.2g}" if each < 0.01 else f"{1e3 * each:.0f}" for each in seconds
        ),
        "the paper's ms": " / ".join(
            f"{1e3 * float(row[name]):.0f}" for name in ("rtx4090_transport_s", "rtx4090_with_score_s")
        ),
    }


def main(*experiments: Literal["single-well", "multi-well", "bridge", "systemic-risk"]) -> None:
    """Evaluate the shipped operators, and write the tables into the results page.

    Args:
        experiments: The tables to measure. The default is all.
    """
    rows = [row for row in paper_rows() if row["experiment"] in (experiments or OPERATORS)]
    cases = sorted(set(map(case_of, rows)), key=lambda case: (case.experiment != "multi-well", -case.dim, case))
    results = dict(zip(cases, in_parallel(measure, [(case, not case.swept) for case in cases]), strict=True))

    for experiment, prompt in dict.fromkeys((row["experiment"], row["prompt"]) for row in rows):
        own = [row for row in rows if (row["experiment"], row["prompt"]) == (experiment, prompt)]
        operator = nf.pretrained(OPERATORS[experiment])
        seconds = [median_seconds(standard_calls(operator, _timed_task(row))) for row in own]
        cells = [_cells(row, results[case_of(row)], each) for row, each in zip(own, seconds, strict=True)]
        publish("results", f"{experiment} {prompt}", table(list(cells[0]), (list(each.values()) for each in cells)))
        worst = np.max([results[case_of(row)][prompt].mean(0)[:2] for row in own], axis=0)
        publish_card(
            OPERATORS[experiment], f"{experiment}, {prompt}", f"trajectory / score error at most {short(*worst)}"
        )


if __name__ == "__main__":
    cyclopts.run(main)
