"""Two lineages far apart, on three days, as files. A cell's fate is its own lineage."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd

DAYS, SIDES = np.repeat([0, 1, 2], 60), np.tile(np.repeat([-1, 1], 30), 3)
POINTS = np.c_[10 * SIDES, DAYS] + np.random.default_rng(0).normal(size=(180, 2)) / 2
NAMES = [f"cell {row}" for row in range(180)]
KINDS = np.where(SIDES < 0, "left", "right")
COMMAND = ["solve", "task.toml", "--out", "new.h5ad", "--fates", "kind"]


def write_task(columns='"X_pca"', more=""):
    task = f'problem = "snapshots"\npoints = "cells.h5ad"\ncolumns = {columns}\ntime = "day"\n{more}'
    Path("task.toml").write_text(task)


def annotated(names=NAMES, **columns):
    obs = pd.DataFrame({"day": DAYS, "kind": KINDS} | columns)
    obs.index = pd.Index(names)
    return anndata.AnnData(obs=obs, obsm={"X_pca": POINTS})


def write(data=None, **settings):
    with anndata.settings.override(allow_write_nullable_strings=True):
        (annotated() if data is None else data).write_h5ad(
            "cells.h5ad", convert_strings_to_categoricals=False, **settings
        )
    write_task()


def everything():
    return sorted(path.as_posix() for path in Path().rglob("*"))
