import statistics

import pytest

from coagfrag_torch import Model, Noise, reconstruct
from coagfrag_torch.simulation import Sampling, simulate_as_printed
from coagfrag_torch.studies.accuracy import median_error
from coagfrag_torch.studies.paper import PUBLISHED


@pytest.mark.slow
def test_carleman_beats_the_published_table_on_the_whole():
    model, ratios = Model(loss="printed"), []
    for (profile, level), (published, _) in PUBLISHED.items():
        observations, truth, _ = simulate_as_printed(model, profile, Sampling())
        result = reconstruct(model, observations, "carleman", noise=Noise(level, realizations=100))
        ratios.append(median_error(result, truth) / published)
    assert statistics.geometric_mean(ratios) <= 0.95
    assert max(ratios) <= 1.25
