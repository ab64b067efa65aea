"""What a calibration hands to the fit of one of its runs, or of a further one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from coagfrag_torch.inverse.trajectory.setting import Message, Setting
from coagfrag_torch.processes.physics import Rung
from coagfrag_torch.processes.rates import Rate


@dataclass(frozen=True, eq=False)
class CavityPrior:
    """Attributes:
    rates: the shared ones. Their z mean the same in every run.
    mean, covariance: of those z, as other runs expect them; None before anything is known.
    amplitudes: of the random functions, as other runs had them. Those of one-sided rates refer
        to the first scan here, and in a fit to the last.
    reach: the length of those runs.
    rung: the plainer model that all of them followed, if any.
    """

    rates: tuple[Rate, ...]
    mean: Tensor | None = None
    covariance: Tensor | None = None
    amplitudes: Mapping[str, float] = field(default_factory=dict)
    reach: float = 0.0
    rung: Rung | None = None

    def places_in(self, rates: Sequence[Rate]) -> tuple[Tensor, Tensor]:
        """Of the shared rates that are among these `rates`: their places here, and there."""
        names = [rate.name for rate in rates]
        pairs = [(i, names.index(x.name)) for i, x in enumerate(self.rates) if x.name in names]
        here, there = torch.tensor(pairs).long().view(-1, 2).T
        return here, there

    def message(self, rates: Sequence[Rate]) -> Message | None:
        """It turns the standard normal prior of these `rates` into the expected one."""
        if self.mean is None or self.covariance is None:
            return None
        here, there = self.places_in(rates)
        expected = torch.linalg.inv(self.covariance[here][:, here])
        precision, shift = (
            self.mean.new_zeros(len(rates), len(rates)),
            self.mean.new_zeros(len(rates)),
        )
        precision[there[:, None], there] = expected - torch.eye(len(here))
        shift[there] = expected @ self.mean[here]
        return Message(precision, shift)

    def applied(self, setting: Setting) -> Setting:
        shared = {rate.name: rate for rate in self.rates}
        # What a rate is said to refer to is this run's choice, and changes no z.
        rates = tuple(
            replace(shared.get(x.name, x), tied=x.tied, note=x.note) for x in setting.rates
        )
        amplitudes = dict(self.amplitudes)
        for name in amplitudes.keys() & {f"rate {rate.name}" for rate in rates if rate.one_sided}:
            amplitudes[name] /= setting.summary.remaining
        return replace(
            setting,
            rates=rates,
            message=self.message(rates),
            amplitudes=amplitudes,
            reach=self.reach,
            rung=self.rung,
        )
