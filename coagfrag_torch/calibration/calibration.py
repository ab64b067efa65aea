"""What several runs say of an apparatus, and what follows for a further run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.calibration.conditions import Conditions
from coagfrag_torch.calibration.effects import (
    ABSENT,
    SHOWN,
    UNDETERMINED,
    effect_verdict,
    is_logarithmic,
)
from coagfrag_torch.calibration.regression import RunRegression
from coagfrag_torch.calibration.settings import split_settings, with_settings
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.door import figure_of, recommended_setting, summary_of
from coagfrag_torch.errors import InputError, collected_notices, notify
from coagfrag_torch.inverse.inference.identifiability import RateFinding, own_reaches, rate_findings
from coagfrag_torch.inverse.reconstruct import before_its_witness, reconstruct, with_notices
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.answers import Curve, Interval, Recommendation
from coagfrag_torch.inverse.results.distributions import level_of
from coagfrag_torch.inverse.results.powder import PowderResult
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.inverse.trajectory.cavity_prior import CavityPrior
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import Rate, untied

_HOUR = 3600.0
Given = Mapping[str, object]


def _slope(rate: Rate, z: Tensor) -> float:
    """Of the rate's logarithm in z, or of the rate itself unless it `is_logarithmic`."""
    below, above = rate.value(z + z.new_tensor([-1e-4, 1e-4]))
    return float((above / below).log() if is_logarithmic(rate) else above - below) / 2e-4


def _ends(mean: Tensor, variance: Tensor) -> Tensor:
    return mean + BAND_QUANTILE * variance.sqrt() * mean.new_tensor([0.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The rates that the runs of one apparatus share, and how they depend on the conditions.

    Attributes:
        process: with the settings that all runs share.
        conditions: of the runs.
        runs, names: a `Result` for each run, in the light of the others; and what it is called.
        cavity_prior: the priors of the shared rates, and the sizes of the runs' random errors.
        mean, covariance: of the coefficients of the rates' z, flattened from [1 + column, rate].
        departures: [sample, rate], draws of the spread of z between runs.
        outlying_runs: the places of the runs that do not belong with the others.
        notices: the warnings that were given.
        present: [2, column, rate], the mean and the variance of each effect on z, in the model in
            which it is there. Format 4 lacks it.
        settings: those of the process that differ from run to run.
        sharing: as `calibrate` was given it.
    """

    process: Process
    conditions: Conditions
    runs: tuple[SpectraResult, ...]
    names: tuple[str, ...]
    cavity_prior: CavityPrior
    mean: Tensor
    covariance: Tensor
    departures: Tensor
    outlying_runs: tuple[int, ...] = ()
    notices: tuple[str, ...] = ()
    present: Tensor | None = None
    settings: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    sharing: Mapping[str, str] = field(default_factory=dict)

    def summary(self) -> str:
        """The shared rates and their exponents, as text with units."""
        return summary_of(self)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> Any:
        """A Matplotlib figure of each rate against each condition."""
        return figure_of(self)

    @cached_property
    def _effects(self) -> tuple[Tensor, Tensor, Tensor]:
        """[column, rate] each: on z, the mean of all models; and mean and variance if present."""
        rates = self.cavity_prior.rates
        means, variances = (x.view(-1, len(rates)) for x in (self.mean, self.covariance.diagonal()))
        if self.present is None:
            return means[1:], means[1:], variances[1:]
        jacobian = untied(rates, means[:1])[1][0]
        return means[1:] @ jacobian.T, self.present[0] @ jacobian.T, self.present[1] @ jacobian.T**2

    @cached_property
    def effects(self) -> dict[str, str]:
        """For each name such as "breakage_rate:speed": "shown", "absent" or "not determined"."""
        conditions, (_, means, variances), verdicts = self.conditions, self._effects, {}
        spans, tangled = np.ptp(conditions.rows[:, 1:], axis=0), sum(conditions.confounded, ())
        for index, rate in enumerate(self.cavity_prior.rates):
            for row, column in enumerate(conditions.columns):
                moments = float(means[row, index]), float(variances[row, index].sqrt())
                verdict = effect_verdict(rate, *moments, spans[row])
                if column.condition in tangled or (self.present is None and verdict == ABSENT):
                    verdict = UNDETERMINED
                verdicts[f"{rate.name}:{column.name}"] = (
                    ABSENT if rate.name in self.sharing else verdict
                )
        return verdicts

    @cached_property
    def parameters(self) -> dict[str, Interval]:
        """Each shared rate at `conditions.usual`, and its dependence on each condition.

        "rate:speed" is the exponent of a number, and "rate:cleaner=on" the factor of a label over
        the first one. For a rate that may be zero or is bounded, they are the change of the rate
        itself: for an e-fold condition, and for the label. For a condition that is not always
        positive, they are per unit of it.

        An effect's interval is that of the model in which it is present. Its value is too, if it is
        shown; else that is the mean of all models, as predictions use it.
        """
        rates, intervals = (
            self.cavity_prior.rates,
            self.rates_at(self.conditions.usual, check=False),
        )
        overall, means, variances = self._effects
        for index, rate in enumerate(rates):
            for row, column in enumerate(self.conditions.columns):
                name, ends = (
                    f"{rate.name}:{column.name}",
                    _ends(means[row, index], variances[row, index]),
                )
                if self.effects[name] != SHOWN:
                    ends[0] = overall[row, index].clamp(ends[1], ends[2])
                effect = _slope(rate, self.mean[index]) * ends
                is_factor = column.label is not None and is_logarithmic(rate)
                intervals[name] = Interval(*(effect.exp() if is_factor else effect).tolist())
        return intervals

    @cached_property
    def rates(self) -> dict[str, RateFinding]:
        """For each shared rate, its prior and whether the runs determine it."""
        return rate_findings(self.cavity_prior.rates, *self.expected(self.conditions.usual))

    @cached_property
    def spreads(self) -> dict[str, Interval]:
        """How much runs under equal conditions differ: the standard deviation of ln(rate).

        For a rate that may be zero or is bounded, it is that of the rate itself.
        """
        ends = self.departures.quantile(self.mean.new_tensor([0.5, 0.05, 0.95]), dim=0).T
        rows = zip(self.cavity_prior.rates, self.mean, ends, strict=False)
        return {rate.name: Interval(*(_slope(rate, z) * row).tolist()) for rate, z, row in rows}

    def expected(self, conditions: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of the shared z under these conditions."""
        row, count = self.conditions.row(conditions), len(self.cavity_prior.rates)
        design = torch.from_numpy(np.kron(row, np.eye(count)))
        return design @ self.mean, design @ self.covariance @ design.T

    def rates_at(self, conditions: Given, *, check: bool = True) -> dict[str, Interval]:
        """The shared rates under these `conditions`, without a single run's departure.

        With `check`, an unknown condition is refused, and one outside the runs is warned of.
        """
        mean, covariance = self.expected(
            self.conditions.checked(conditions) if check else conditions
        )
        (mean,), (jacobian,) = untied(self.cavity_prior.rates, mean[None])
        variances = (jacobian @ covariance @ jacobian.T).diagonal()
        intervals = {}
        for rate, z, variance in zip(self.cavity_prior.rates, mean, variances, strict=True):
            down, up = own_reaches(rate, z, variance.clamp(min=0).sqrt())
            intervals[rate.name] = Interval(
                *rate.value(torch.stack([z, z - down, z + up])).tolist()
            )
        return intervals

    def predict(
        self,
        spectra: Spectra,
        conditions: Given | None = None,
        process: Process | None = None,
        **options: Any,
    ) -> SpectraResult:
        """Fit or forecast a further run, with the rates of this calibration as its prior.

        Args:
            spectra: one sample of that run, or more.
            conditions: a value for each condition of the calibration, and any setting of the
                process, such as `shear_rate`.
            process: in place of the calibration's own, such as one with this run's emission.
            options: as for `reconstruct`.
        """
        if not isinstance(spectra, Spectra):
            raise InputError(f"expected Spectra, not {type(spectra).__name__}; use read_spectra.")
        conditions, settings = split_settings(self.process, conditions or {})
        for name, values in self.settings.items():
            if name not in settings and process is None and len(set(values)) > 1:
                raise InputError(
                    f"the runs differ in {name}, so give it; add +conditions.{name}=..."
                )
        if process is None:
            settings = {name: values[0] for name, values in self.settings.items()} | settings
        elif not isinstance(process, type(self.process)):
            raise InputError(
                f"the calibration is that of a {type(self.process).__name__}; give such a process."
            )
        process = with_settings(process or self.process, settings).as_calibrated(self.process)
        conditions = self.conditions.checked(conditions)
        mean, covariance = self.expected(conditions)
        covariance = covariance + torch.diag(self.departures.square().quantile(0.5, dim=0))
        cavity_prior = replace(self.cavity_prior, mean=mean, covariance=covariance)
        result = reconstruct(process, spectra, cavity_prior=cavity_prior, **options)
        given = {name: getattr(process, name) for name in self.settings}
        return self._beside_the_regression(result, {**conditions, **given})

    @cached_property
    def _regression(self) -> RunRegression | None:
        """None unless the runs are of a powder."""
        if not all(isinstance(run, PowderResult) for run in self.runs):
            return None
        runs = [run.spectra.scans(run.fields["used"]) for run in self.runs if run.spectra]
        return RunRegression.of(runs, self.conditions, self.settings)

    def _beside_the_regression(self, result: SpectraResult, conditions: Given) -> SpectraResult:
        """A prediction from the feed alone has the regression as its witness."""
        feed = result.spectra and result.spectra.scans(result.fields["used"])
        if not (self._regression and feed and feed.times_from_origin.tolist() == [0]):
            return result
        if not (sizes := self._regression.predicted(feed, conditions)):
            return result
        with collected_notices() as notices:
            result = before_its_witness(
                replace(result, fields={**result.fields, **sizes.as_fields()})
            )
            if result.converged.any() and any(
                x.verdict == "simple" for x in result.quotes.values()
            ):
                notify(
                    "A regression on the calibration's runs gives the product's percentiles more "
                    "precisely than the fit does, so they are quoted from it. "
                    "The spectra are still the fit's."
                )
        return with_notices(result, [*notices, *result.notices])

    def effects_on(self, percentile: str = "d50") -> dict[str, Interval]:
        """How each condition changes a percentile of the product, by a regression on the runs.

        The percentile is read off each run at the last time that all runs reached. If their feeds
        differ, the effects are those at the usual feed. An effect on the product is often clear
        where no effect on a single rate is.

        Args:
            percentile: such as "d50" or "p80".

        Returns:
            For a number such as "speed", its power: at -0.5 the size goes as 1 / sqrt(speed).
            For a label such as "screen=fine", the factor over the first label. For a number that is
            not always positive, the change of the size's logarithm for a unit of it. The intervals
            have no ends if there are too few runs.
        """
        if self._regression is None:
            raise InputError(
                "effects_on is for powders and flocs; for a chamber, use loss_difference."
            )
        return self._regression.effects(level_of(percentile))

    def setting_for(
        self,
        feed: Spectra,
        name: str,
        target: tuple[str, float | str],
        time: float | str,
        conditions: Given | None = None,
    ) -> Recommendation:
        """The value of a condition at which a further run takes a `feed` to a `target`.

        Args:
            feed: a sample of it. Of several samples, the first is taken, whatever its time.
            name: of a condition or a setting that is a number, such as "speed".
            target: a percentile and its size in nm, such as ("d50", "100um").
            time: in s.
            conditions: all the others.
        """
        answer: Recommendation = recommended_setting(
            self, feed, name, target, time, conditions or {}
        )
        return answer

    @property
    def volume(self) -> float | None:
        """Of the room in m^3, if it is known and all runs share it."""
        volumes = set(self.settings.get("volume", [getattr(self.process, "volume", None)]))
        return volumes.pop() if len(volumes) == 1 else None

    def _losses_under(self, conditions: Given) -> list[Curve]:
        wanted = self.conditions.checked(conditions, complete=False).items()
        curves = [
            run.loss_rate() if isinstance(run, AerosolResult) else None
            for index, run in enumerate(self.runs)
            if wanted <= self.conditions.of_run(index).items() and index not in self.outlying_runs
        ]
        if not curves:
            raise InputError(f"no run has the conditions {dict(conditions)}; name those of a run.")
        if any(curve is None for curve in curves):
            raise InputError("this process removes no particles, so it has no loss rate.")
        return [curve for curve in curves if curve]

    def loss_difference(self, conditions: Given, baseline: Given) -> Curve:
        """The loss rate in 1/s of the runs under some `conditions`, less that under a `baseline`.

        Both are without coagulation. It is given for the sizes that all those runs measured.
        """
        groups = self._losses_under(conditions), self._losses_under(baseline)
        curves = [curve for group in groups for curve in group]
        low, high = max(float(x.at[0]) for x in curves), min(float(x.at[-1]) for x in curves)
        if low >= high:
            raise InputError("those runs measured no size in common; compare others.")
        sizes = torch.logspace(
            math.log10(low), math.log10(high), len(curves[0].at), dtype=torch.float64
        )
        means, variance = [], torch.zeros_like(sizes)
        for group in groups:
            rates, lower, upper = torch.stack(
                [interpolate(x.at.log(), torch.stack(x[1:]), sizes.log()) for x in group], dim=1
            )
            within = ((upper - lower) / 2 / BAND_QUANTILE).square().mean(0)
            between = rates.var(0) if len(group) > 1 else within
            means.append(rates.mean(0))
            variance += within.maximum(between) / len(group)
        difference, reach = means[0] - means[1], BAND_QUANTILE * variance.sqrt()
        return Curve(sizes, difference, difference - reach, difference + reach)

    def clean_air_delivery_rate(self, conditions: Given, baseline: Given) -> Curve:
        """The `loss_difference` of `conditions` and `baseline`, as a flow in m^3/h."""
        if (volume := self.volume) is None:
            raise InputError("a flow needs one volume of the room; give model.volume, in m3.")
        sizes, *rates = self.loss_difference(conditions, baseline)
        return Curve(sizes, *(_HOUR * volume * rate for rate in rates))


def default_names(runs: Sequence[object]) -> tuple[str, ...]:
    return tuple(f"run {number}" for number in range(1, len(runs) + 1))
