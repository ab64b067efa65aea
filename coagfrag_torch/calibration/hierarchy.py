"""From what each run says of the rates to what all runs say.

The z of the rates in run i are row_i @ coefficients + a departure. Each run's other unknowns are
integrated out first, so the cost is linear in the runs. The spreads of the departures, which
effects are there at all, and which runs do not belong are sampled by Gibbs's method. The
coefficients are integrated out exactly for each sample. An effect has a spike-and-slab prior
(Mitchell and Beauchamp, 1988; George and McCulloch, 1993).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from coagfrag_torch.priors import CalibrationPriors

_SWEEPS, _WARM_UP = 48, 8
_CLIMBS = 3
_SPREAD_GRID = np.exp(0.9 * np.linspace(-2.5, 2.5, 11))  # over a rate's usual spread
_SPREAD_ODDS = -(np.linspace(-2.5, 2.5, 11) ** 2) / 2
_EFFECT_GRID, _EFFECT_ODDS = (
    np.array([1e-6, 0.3, 1.0]),
    np.log(CalibrationPriors.odds_of_no_small_and_full_effect),
)
_OUTLYING, _OUTLYING_ODDS = CalibrationPriors.outlying_run
_FEWEST_FOR_OUTLIERS = 4  # at most one run in so many is outlying


Choice = Callable[[np.ndarray], int]
"""Takes one of several values, from the logarithms of their weights."""


def _best(logs: np.ndarray) -> int:
    return int(np.argmax(logs))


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
    outlying_runs: [run], the probability that it does not belong.
    from_others: [run, rate], what all other runs expect of each one's z.
    present: [column, rate], each effect's mean and its variance, were it known to be there.
    """

    coefficients: Gaussian
    spreads: np.ndarray
    outlying_runs: np.ndarray
    from_others: Gaussian
    present: tuple[np.ndarray, np.ndarray]


class Expected(NamedTuple):
    """What is expected of the runs a priori.

    Attributes:
        spreads: [rate], between runs.
        effects: [column, rate], the spread of a coefficient whose effect is there.
        loose: [rate], true for those that give magnitudes. A run may be far off in those alone,
            or in the others alone.
    """

    spreads: np.ndarray
    effects: np.ndarray
    loose: np.ndarray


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
    def __init__(self, likelihoods: Likelihoods, rows: np.ndarray, expected: Expected) -> None:
        self.likelihoods, (usual, effects, self.loose) = likelihoods, expected
        self.usual, self.effects = usual, effects
        self.design = np.stack([np.kron(row, np.eye(len(usual))) for row in rows])
        self.spreads, self.scales = usual.copy(), np.ones((len(rows), len(usual)))
        self.variances = np.concatenate([np.ones(len(usual)), effects.ravel() ** 2])
        self.generator = np.random.default_rng(0)

    def _drawn(self, logs: np.ndarray) -> int:
        return int(np.argmax(logs + self.generator.gumbel(size=len(logs))))

    def _of_runs(self, spreads: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """An outlying run's is not tied to the others', or it could hold theirs up unnoticed."""
        return np.where(scales > 1, scales * self.usual, 0.0) + spreads[..., None, :]

    def evidence(self, spreads: np.ndarray, scales: np.ndarray) -> _Evidence:
        """For departures with `spreads` [..., rate], times the `scales` [..., run, rate]."""
        precision, shift = self.likelihoods
        variances = self._of_runs(spreads, scales) ** 2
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

    def _renew_spreads(self, choose: Choice) -> list[np.ndarray]:
        """Returns, for each rate, ln of the evidence times the odds of each spread."""
        weighed = []
        for rate, usual in enumerate(self.usual):
            trials = np.tile(self.spreads, (len(_SPREAD_GRID), 1))
            trials[:, rate] = usual * _SPREAD_GRID
            logs = self.evidence(trials, self.scales).summed().log(self.variances)
            weighed.append(logs + _SPREAD_ODDS)
            self.spreads = trials[choose(weighed[-1])]
        return weighed

    def _renew_effects(self, choose: Choice) -> list[np.ndarray]:
        """Returns the same for each effect."""
        total, weighed = self.evidence(self.spreads, self.scales).summed(), []
        for place, effect in enumerate(self.effects.ravel(), len(self.usual)):
            trials = np.tile(self.variances, (len(_EFFECT_GRID), 1))
            trials[:, place] = (effect * _EFFECT_GRID) ** 2
            weighed.append(total.log(trials) + _EFFECT_ODDS)
            self.variances = trials[choose(weighed[-1])]
        return weighed

    def climb(self) -> float:
        """Go to the most probable spreads and effects, for the outlying runs as they are.

        Returns ln of the evidence for those runs, over all spreads and effects. As in Chib (1995)
        that is the joint density at the top over the posterior there, taken one choice at a time.
        """
        for _ in range(_CLIMBS):
            spreads, effects = self._renew_spreads(_best), self._renew_effects(_best)
        top = self.evidence(self.spreads, self.scales).summed().log(self.variances)
        top += sum(_SPREAD_ODDS[_best(logs)] for logs in spreads)
        top += sum(_EFFECT_ODDS[_best(logs)] for logs in effects)
        return float(top + sum(np.logaddexp.reduce(x) - x.max() for x in (*spreads, *effects)))

    def with_worst_run_outlying(self, group: np.ndarray) -> None:
        """In this `group` of rates: the run without which the others agree best."""
        trials = np.tile(self.scales, (len(self.scales), 1, 1))
        for run, trial in enumerate(trials):
            trial[run, group] = _OUTLYING
        self.scales = trials[
            _best(self.evidence(self.spreads, trials).summed().log(self.variances))
        ]

    def _renew_outlying(self, group: np.ndarray) -> np.ndarray:
        """Returns each run's probability of being far off in this `group` of rates."""
        choices = np.array([1.0, _OUTLYING])
        either = self.evidence(self.spreads, np.where(group, choices[:, None, None], self.scales))
        chosen = (self.scales[:, group] > 1).any(1).astype(int)
        runs, chances = np.arange(len(chosen)), np.zeros(len(chosen))

        def evidence_if_changed() -> np.ndarray:
            """[choice, run], with all other runs as they are now."""
            totals = (x[chosen, runs].sum(0) - x[chosen, runs] + x for x in either)
            return _Evidence(*totals).log(self.variances)

        trials = evidence_if_changed()
        for run in runs:
            has_room = chosen.sum() - chosen[run] < len(runs) // _FEWEST_FOR_OUTLIERS
            odds = np.array([0, math.log(_OUTLYING_ODDS) if has_room else -np.inf])
            logs, before = trials[:, run] + odds, chosen[run]
            chosen[run] = self._drawn(logs)
            if chosen[run] != before:
                trials = evidence_if_changed()
            chances[run] = np.exp(logs[1] - np.logaddexp(*logs))
        self.scales = np.where(group, choices[chosen, None], self.scales)
        return chances

    def sweep(self, *, seek_outlying: bool) -> np.ndarray:
        """Returns [run, rate], the probability of being far off."""
        self._renew_spreads(self._drawn)
        self._renew_effects(self._drawn)
        chances = np.zeros_like(self.scales)
        for group in (self.loose, ~self.loose):
            if seek_outlying and group.any():
                chances[:, group] = self._renew_outlying(group)[:, None]
        return chances

    def if_present(self) -> np.ndarray:
        """[2, effect]: the mean and the variance of each under its slab, the others as they are."""
        total, moments = self.evidence(self.spreads, self.scales).summed(), []
        for place, effect in enumerate(self.effects.ravel(), len(self.usual)):
            variances = self.variances.copy()
            variances[place] = effect**2
            mean, covariance = total.posterior(variances)
            moments.append((mean[place], covariance[place, place]))
        return np.reshape(moments, (-1, 2)).T

    def gaussians(self) -> tuple[Gaussian, Gaussian]:
        """Of the coefficients; and of each run's z, as the others expect it."""
        each = self.evidence(self.spreads, self.scales)
        total = each.summed()
        others = _Evidence(*(whole - part for whole, part in zip(total, each, strict=True)))
        mean, covariance = others.posterior(self.variances)
        spreads = self._of_runs(self.spreads, self.scales)
        departures = spreads[..., None] ** 2 * np.eye(len(self.usual))
        expected = Gaussian(
            (self.design @ mean[..., None])[..., 0],
            self.design @ covariance @ self.design.swapaxes(1, 2) + departures,
        )
        return total.posterior(self.variances), expected


def _most_probable_start(likelihoods: Likelihoods, rows: np.ndarray, prior: Expected) -> _Sampler:
    """With no outlying run, or with one.

    One bad run can also pass for a wide spread with no effect. The way from that reading to the
    other changes several things at once, so Gibbs's method would keep the one that it began with.
    """
    best = _Sampler(likelihoods, rows, prior)
    if len(rows) < _FEWEST_FOR_OUTLIERS:
        return best
    most = best.climb()
    for group in filter(np.any, (prior.loose, ~prior.loose)):
        other = _Sampler(likelihoods, rows, prior)
        other.with_worst_run_outlying(group)
        if (evidence := other.climb() + math.log(_OUTLYING_ODDS)) > most:
            best, most = other, evidence
    return best


def pooled(likelihoods: Likelihoods, rows: np.ndarray, prior: Expected) -> Pooled:
    """`rows` [run, 1 + column] are those of the conditions."""
    sampler = _most_probable_start(likelihoods, rows, prior)

    def sampled(*, seek_outlying: bool) -> list[list[Any]]:
        sweeps = [
            (
                sampler.sweep(seek_outlying=seek_outlying),
                sampler.spreads,
                *sampler.gaussians(),
                sampler.if_present(),
            )
            for _ in range(_SWEEPS)
        ]
        return list(map(list, zip(*sweeps[_WARM_UP:], strict=True)))

    chances, spreads, coefficients, expected, present = sampled(seek_outlying=True)
    outlying_runs = np.mean(chances, 0)
    if (outlying_runs > 0.5).any():  # the doubt that is left would let it move the rest
        sampler.scales = np.where(outlying_runs > 0.5, _OUTLYING, 1.0)
        _, spreads, coefficients, expected, present = sampled(seek_outlying=False)
    # A spread on the grid stands for all within half a step of it.
    within = sampler.generator.uniform(-0.5, 0.5, np.shape(spreads))
    smoothed = np.stack(spreads) * (_SPREAD_GRID[1] / _SPREAD_GRID[0]) ** within
    means, variances = np.swapaxes(present, 0, 1)
    shape = prior.effects.shape
    return Pooled(
        Gaussian.mixed(coefficients),
        smoothed,
        outlying_runs.max(1),
        Gaussian.mixed(expected),
        (means.mean(0).reshape(shape), (variances.mean(0) + means.var(0)).reshape(shape)),
    )
