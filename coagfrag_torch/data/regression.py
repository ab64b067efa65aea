"""Weighted least squares, with intervals that come from the residuals alone."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from coagfrag_torch.interval import Interval

_MOST_CORRELATION = 0.9


def student_quantile(freedom: float) -> float:
    """The reach of a 90 % interval, in standard errors."""
    from scipy.special import stdtrit  # slow to import, and boundary series do not need it

    return float(stdtrit(freedom, 0.95))


@dataclass(frozen=True)
class Regression:
    """A linear fit.

    Attributes:
        coefficients: [column].
        influence: [column, row], the change of each coefficient for a unit of a weighted value.
        residuals: [row], weighted.
        freedom: the number of rows less that of the independent columns.
        correlation: of successive residuals; None if the rows have no order.
    """

    coefficients: np.ndarray
    influence: np.ndarray
    residuals: np.ndarray
    freedom: int
    correlation: float | None

    @staticmethod
    def of(
        design: np.ndarray, values: np.ndarray, weights: ArrayLike = 1.0, *, ordered: bool = True
    ) -> "Regression":
        """`weights` go as the inverse variances. Rows that are `ordered` may be correlated."""
        roots = np.sqrt(weights) * np.ones_like(values)
        weighted = design * roots[:, None]
        norms = np.linalg.norm(weighted, axis=0).clip(1e-300)
        influence = np.linalg.pinv(weighted / norms) / norms[:, None]
        coefficients = influence @ (values * roots)
        residuals = values * roots - weighted @ coefficients
        alike = float(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-300))
        return Regression(
            coefficients,
            influence,
            residuals,
            len(values) - int(np.linalg.matrix_rank(weighted / norms)),
            min(max(alike, 0.0), _MOST_CORRELATION) if ordered else None,
        )

    def deviation(self, combination: ArrayLike) -> float:
        """The standard error of this `combination` of the coefficients; NaN with no freedom.

        In a series the weights may be wrong, so it is the larger of the usual estimate and White's.
        Correlated residuals count for fewer, as in a first-order autoregression.
        """
        if self.freedom < 1:
            return math.nan
        squares, gains = self.residuals**2, (np.asarray(combination) @ self.influence) ** 2
        variance = gains.sum() * squares.sum() / self.freedom
        if self.correlation is None:
            return math.sqrt(variance)
        variance = max(variance, len(squares) * gains @ squares / self.freedom)
        return math.sqrt(variance * (1 + self.correlation) / (1 - self.correlation))

    def interval(self, combination: ArrayLike) -> Interval:
        """It has no ends if there are no more rows than columns."""
        value = float(np.asarray(combination) @ self.coefficients)
        if self.freedom < 1:
            return Interval(value, None, None)
        return Interval.around(value, student_quantile(self.freedom) * self.deviation(combination))

    def prediction(self, row: ArrayLike) -> Interval:
        """For one further value of weight 1, which scatters as the others do."""
        mean = self.interval(row)
        if self.freedom < 1:
            return mean
        scatter = math.sqrt(self.residuals @ self.residuals / self.freedom)
        return Interval.around(
            mean.value, math.hypot(mean.reach, student_quantile(self.freedom) * scatter)
        )


def exponential_of(logarithm: Interval) -> Interval:
    value, lower, upper = (None if x is None else math.exp(min(x, 700.0)) for x in logarithm)
    assert value is not None
    return Interval(value, lower, upper)
