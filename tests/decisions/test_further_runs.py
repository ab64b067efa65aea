"""What a further run adds to a calibration, against Kalman's update."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from coagfrag_torch import load_calibration
from coagfrag_torch.decisions.further_runs import with_run


def test_a_further_run_counts_with_its_own_error_and_the_scatter_between_runs():
    calibration = load_calibration(Path(__file__).parents[1] / "report" / "format_5")
    count, known = len(calibration.cavity_prior.rates), calibration.conditions
    design = np.kron(known.row(known.checked({"speed": 3000})), np.eye(count))
    before = np.eye(len(calibration.covariance))

    def after(departures):
        plain = replace(calibration, covariance=calibration.covariance.new_tensor(before))
        plain = replace(plain, departures=departures, present=None)
        return with_run(plain, {"speed": 3000}).covariance.numpy()

    # Without any scatter, the gain in precision is that of one typical run's samples.
    back = np.linalg.pinv(design)
    own = back.T @ (np.linalg.inv(after(0 * calibration.departures)) - before) @ back
    error = np.linalg.inv(own + 1e-9 * np.eye(count)) + 0.3**2 * np.eye(count)
    expected = before - design.T @ np.linalg.solve(design @ design.T + error, design)
    np.testing.assert_allclose(after(0.3 + 0 * calibration.departures), expected, atol=1e-6)
    assert np.linalg.eigvalsh(own).max() > 10 / 0.3**2  # so the scatter is what limits it
