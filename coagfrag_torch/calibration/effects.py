"""How a condition acts on a rate: what is expected of that, and what the runs have shown."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from coagfrag_torch.calibration.conditions import Conditions
from coagfrag_torch.calibration.hierarchy import Expected
from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.priors import CalibrationPriors
from coagfrag_torch.processes.rates import Rate

SHOWN, ABSENT, UNDETERMINED = "shown", "absent", "not determined"
SHARING = ("shared", "own")

_CLEARLY = 2.33  # standard deviations; a calibration has dozens of effects, so 90 % is too little
_NEGLIGIBLE = math.log(1.25)  # over all the runs; of the prior's width for a rate that has no ln
_NONE = 1e-3  # of the usual spread or effect


def is_logarithmic(rate: Rate) -> bool:
    """Whether its logarithm is linear in its z, so that effects are powers and factors."""
    return not (rate.linear or rate.bounded)


def check_sharing(sharing: Mapping[str, str], fitted: Sequence[str]) -> None:
    for name, how in sharing.items():
        if how == "known":
            raise InputError(f"sharing.{name} is known; give its value instead, as model.{name}.")
        require_choice(f"sharing.{name}", how, SHARING)
        require_choice("a name in sharing", name, fitted)


def expected_of(
    rates: Sequence[Rate], conditions: Conditions, sharing: Mapping[str, str]
) -> Expected:
    """A priori, in the rates' z."""
    widths = np.array([rate.width if is_logarithmic(rate) else 0.0 for rate in rates])
    effects = np.full((len(conditions.columns), len(widths)), CalibrationPriors.effect_of_a_label)
    exponent, change = CalibrationPriors.effect_of_a_number
    for effect, column, values in zip(
        effects, conditions.columns, conditions.rows.T[1:], strict=True
    ):
        if column.label is None:
            # A narrow range of a condition, as of a temperature in K, may still change a rate much.
            usual = max(exponent * (not column.linear), change / values.std())
            # Over the runs, a rate changes by no more than its prior allows.
            effect[:] = 1 / np.maximum(widths / usual, values.std())
    varies = np.where([sharing.get(rate.name) == "shared" for rate in rates], _NONE, 1.0)
    spreads = CalibrationPriors.spread_between_runs / widths.clip(1.0)
    return Expected(varies * spreads, varies * effects, widths > 1)


def effect_verdict(rate: Rate, mean: float, deviation: float, span: float) -> str:
    """From an effect on z under the model in which it is there, and the `span` of its column."""
    if abs(mean) > _CLEARLY * deviation:
        return SHOWN
    largest = (abs(mean) + BAND_QUANTILE * deviation) * span
    return (
        ABSENT
        if largest * (rate.width if is_logarithmic(rate) else 1) < _NEGLIGIBLE
        else UNDETERMINED
    )
