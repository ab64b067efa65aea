"""From what each run says of the rates to what all runs say.

The z of the rates in run i are row_i @ coefficients + a departure. Each run's other unknowns are
integrated out first, so the cost is linear in the runs. The spreads of the departures, which
effects are there at all, and which runs do not belong are sampled by Gibbs's method. The
coefficients are integrated out exactly for each sample.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_SWEEPS, _WARM_UP = 48, 8
_SPREAD_GRID = np.exp(0.7 * np.linspace(-2.5, 2.5, 11))  # over a rate's usual spread
_SPREAD_ODDS = -(np.linspace(-2.5, 2.5, 11) ** 2) / 2
_EFFECT_GRID, _EFFECT_ODDS = np.array([1e-6, 0.3, 1.0]), np.log([0.7, 0.15, 0.15])
_STRANGER, _STRANGER_ODDS = 6.0, math.log(0.1)  # such a run departs so many times as far
_FEWEST_FOR_STRANGERS = 4


class Likelihoods(NamedTuple):
    """Each run's, as exp(-z `precision` z / 2 + `shift` z): [run, rate, rate] and [run, rate]."""

    precision: np.ndarray
    shift: np.ndarray


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def mixed(parts: list["Gaussian"]) -> "Gaussian":
        """With the mean and the covariance of an even mixture. There may be batch axes."""
        means = np.stack([part.mean for part in parts])
        offsets = means - means.mean(0)
        scatter = (offsets[..., None] * offsets[..., None, :]).mean(0)
        return Gaussian(means.mean(0), scatter + np.mean([part.covariance for part in parts], 0))


@dataclass(frozen=True)
class Pooled:
    """Attributes:
    coefficients: flattened from [1 + column, rate].
    spreads: [sample, rate], of the runs' departures.
    strangers: [run], the probability that it does not belong.
    from_others: [run, rate], what all other runs expect of each one's z.
    """

    coefficients: Gaussian
    spreads: np.ndarray
    strangers: np.ndarray
    from_others: Gaussian


class _Evidence(NamedTuple):
    """What runs say of the coefficients, with leading axes [..., run] or summed over the runs."""

    precision: np.ndarray
    shift: np.ndarray
    constant: np.ndarray

    def summed(self) -> "_Evidence":
        return _Evidence(self.precision.sum(-3), self.shift.sum(-2), self.constant.sum(-1))

    def log(self, variances: np.ndarray) -> np.ndarray:
        """Of summed evidence, for coefficients with these prior `variances` [..., coefficient]."""
        root = np.sqrt(variances)
        matrix = self.precision * root[..., None] * root[..., None, :] + np.eye(root.shape[-1])
        side = self.shift * root
        fit = (side * np.linalg.solve(matrix, side[..., None])[..., 0]).sum(-1)
        return self.constant + (fit - np.linalg.slogdet(matrix)[1]) / 2

    def posterior(self, variances: np.ndarray) -> Gaussian:
        root = np.sqrt(variances)
        scales = root[:, None] * root
        covariance = np.linalg.inv(self.precision * scales + np.eye(len(root))) * scales
        return Gaussian((covariance @ self.shift[..., None])[..., 0], covariance)


class _Sampler:
    def __init__(
        self, likelihoods: Likelihoods, rows: np.ndarray, usual: np.ndarray, effects: np.ndarray
    ) -> None:
        self.likelihoods, self.usual, self.effects = likelihoods, usual, effects
        self.design = np.stack([np.kron(row, np.eye(len(usual))) for row in rows])
        self.spreads, self.scales = usual.copy(), np.ones(len(rows))
        self.variances = np.concatenate([np.ones(len(usual)), effects.ravel() ** 2])
        self.generator = np.random.default_rng(0)

    def _drawn(self, logs: np.ndarray) -> int:
        return int(np.argmax(logs + self.generator.gumbel(size=len(logs))))

    def evidence(self, spreads: np.ndarray, scales: np.ndarray) -> _Evidence:
        """For departures with `spreads` [..., rate], times each run's scale."""
        precision, shift = self.likelihoods
        variances = (spreads[..., None, :] * scales[:, None]) ** 2
        widened = np.eye(shift.shape[1]) + precision * variances[..., None, :]
        inverse = np.linalg.inv(widened)
        pulled = (inverse @ shift[..., None])[..., 0]
        constant = ((shift * variances * pulled).sum(-1) - np.linalg.slogdet(widened)[1]) / 2
        across = self.design.swapaxes(1, 2)
        return _Evidence(
            across @ inverse @ precision @ self.design,
            (across @ pulled[..., None])[..., 0],
            constant,
        )

    def _renew_spreads(self) -> None:
        for rate, usual in enumerate(self.usual):
            trials = np.tile(self.spreads, (len(_SPREAD_GRID), 1))
            trials[:, rate] = usual * _SPREAD_GRID
            logs = self.evidence(trials, self.scales).summed().log(self.variances)
            self.spreads = trials[self._drawn(logs + _SPREAD_ODDS)]

    def _renew_effects(self) -> None:
        total = self.evidence(self.spreads, self.scales).summed()
        for place, effect in enumerate(self.effects.ravel(), len(self.usual)):
            trials = np.tile(self.variances, (len(_EFFECT_GRID), 1))
            trials[:, place] = (effect * _EFFECT_GRID) ** 2
            self.variances = trials[self._drawn(total.log(trials) + _EFFECT_ODDS)]

    def _renew_strangers(self) -> np.ndarray:
        """Returns each run's probability of being one."""
        choices = np.array([1.0, _STRANGER])
        either = self.evidence(self.spreads * choices[:, None], np.ones_like(self.scales))
        runs, chances = np.arange(len(self.scales)), np.zeros_like(self.scales)
        for run in runs:
            chosen = (self.scales > 1).astype(int)
            trials = _Evidence(
                *(x[chosen, runs].sum(0) - x[chosen[run], run] + x[:, run] for x in either)
            )
            logs = trials.log(self.variances) + np.array([0.0, _STRANGER_ODDS])
            self.scales[run] = choices[self._drawn(logs)]
            chances[run] = np.exp(logs[1] - np.logaddexp(*logs))
        return chances

    def sweep(self) -> np.ndarray:
        """Returns each run's probability of being a stranger."""
        self._renew_spreads()
        self._renew_effects()
        if len(self.scales) < _FEWEST_FOR_STRANGERS:
            return np.zeros_like(self.scales)
        return self._renew_strangers()

    def gaussians(self) -> tuple[Gaussian, Gaussian]:
        """Of the coefficients; and of each run's z, as the others expect it."""
        each = self.evidence(self.spreads, self.scales)
        total = each.summed()
        others = _Evidence(*(whole - part for whole, part in zip(total, each, strict=True)))
        mean, covariance = others.posterior(self.variances)
        departures = (self.spreads * self.scales[:, None])[..., None] ** 2 * np.eye(len(self.usual))
        expected = Gaussian(
            (self.design @ mean[..., None])[..., 0],
            self.design @ covariance @ self.design.swapaxes(1, 2) + departures,
        )
        return total.posterior(self.variances), expected


def pooled(
    likelihoods: Likelihoods, rows: np.ndarray, usual: np.ndarray, effects: np.ndarray
) -> Pooled:
    """Args:
    rows: [run, 1 + column], of the conditions.
    usual: [rate], the spread between runs that is expected a priori.
    effects: [column, rate], the spread of a coefficient whose effect is there.
    """
    sampler = _Sampler(likelihoods, rows, usual, effects)
    kept = [(sampler.sweep(), sampler.spreads, *sampler.gaussians()) for _ in range(_SWEEPS)]
    strangers, spreads, coefficients, expected = map(list, zip(*kept[_WARM_UP:], strict=True))
    return Pooled(
        Gaussian.mixed(coefficients),
        np.stack(spreads),
        np.mean(strangers, 0),
        Gaussian.mixed(expected),
    )
