import numpy as np
import pytest

import nfist_jax as nf


def test_a_warning_from_deep_in_the_package_points_at_the_callers_line():
    laws = [nf.Gaussian(0.0, std=1.0)] * 2
    with pytest.warns(UserWarning, match="is read as a number") as caught:
        nf.Snapshots(laws, np.array([20240101, 20240102]), 0.1)
    assert [warning.filename for warning in caught] == [__file__]
