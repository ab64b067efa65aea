"""Many realizations at once, by folding everything linear about one of them into the solution map.

With x = x* + d near a fixed point x*, the Picard map P is exactly P(x*) + P'd + C(d) R plus the
response to the change in data, where C is coagulation. Solving for d once and for all leaves
d = d_linear + C(d) Z. Its last term is of second order in the noise, so it contracts at once and
float32 serves for it. The fixed points are the same as P's.

That term lies in few directions, which some typical draws show. Z is kept for those alone, and for
a few random ones beside them, which tell how much of each draw the first ones miss. A draw of which
they miss too much gets the whole of Z.
"""

import copy

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.carleman.minimizers import ReusedMinimizer
from coagfrag_torch.inverse.carleman.picard import PicardMap
from coagfrag_torch.inverse.carleman.tangent import Tangent

_MOST_STEPS = 15
_PROBES = 16
_MOST_MISSED = 0.2  # of the tolerance
_FIRST_RATE = 4.0  # a quadratic term q of d changes by 2 |q| / |d| of a change in d; twice that


class Shortcut(nn.Module):
    centre: Tensor
    centre_data: Tensor
    shift: Tensor
    data_map: Tensor
    directions: Tensor
    readings: Tensor

    def __init__(
        self, step: PicardMap, state: Tensor, data: Tensor, typical: Tensor | None = None
    ) -> None:
        """Linearise `step` about `state` [1, mode, node], near the fixed point for `data`.

        `typical` are the data of some draws like those to come. They change only the speed.
        """
        super().__init__()
        assert isinstance(step.minimizer, ReusedMinimizer)
        self.tangent = Tangent(step, state[0])
        self.collision = copy.deepcopy(step.collision).float()
        self.tolerance = step.solver.tolerance * float(state.norm())

        to_data = step.close(step.minimizer.data_map.unflatten(1, (state.shape[1], -1))).flatten(1)
        left = (step(state, data).state - state).flatten(1)
        solved = self.tangent.settled(torch.cat([left, to_data]))
        self.register_buffer("centre", state.clone())
        self.register_buffer("centre_data", data.clone())
        self.register_buffer("shift", solved[:1])
        self.register_buffer("data_map", solved[1:].contiguous())
        self._find_directions(data if typical is None else typical)

    def _find_directions(self, typical: Tensor) -> None:
        sources = self.collision.coagulation(self.linear_part(typical).float()).flatten(1)
        answers = self._whole_answer(sources).nan_to_num(0.0, 0.0, 0.0)
        directions = torch.linalg.qr(answers.T).Q
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(len(directions), _PROBES, generator=generator, dtype=torch.float32)
        probes = probes.to(directions) / _PROBES**0.5
        probes = probes - directions @ (directions.T @ probes)
        self.register_buffer("directions", directions.T.contiguous())
        self.register_buffer("readings", self.tangent.readings(torch.cat([directions, probes], 1)))

    def _whole_answer(self, sources: Tensor) -> Tensor:
        return self.tangent.roughly_settled(sources @ self.tangent.response)

    def linear_part(self, data: Tensor) -> Tensor:
        moved = torch.addmm(self.shift, (data - self.centre_data).flatten(1), self.data_map)
        return moved.view(-1, *self.centre.shape[1:])

    def quadratic_part(self, offset: Tensor) -> Tensor:
        sources = self.collision.coagulation(offset).flatten(1)
        read = sources @ self.readings
        answers = read[:, :-_PROBES] @ self.directions
        missed = (read[:, -_PROBES:].norm(dim=1) > _MOST_MISSED * self.tolerance).nonzero()[:, 0]
        if len(missed):
            answers[missed] = self._whole_answer(sources[missed])
        return answers.view(offset.shape)

    def forward(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """Fixed points, and the steps that each took; 0 steps marks one that was not reached."""
        linear = self.linear_part(data)
        base = linear.float()
        active = torch.arange(len(data), device=data.device)
        steps = torch.zeros_like(active)
        solved = correction = self.quadratic_part(base)
        change, before = correction.norm(dim=(1, 2)), base.norm(dim=(1, 2)) / _FIRST_RATE
        for count in range(1, _MOST_STEPS + 1):
            # The error that is left is the rest of a geometric series.
            done = change.square() <= self.tolerance * (before - change)
            steps[active] = count * done
            going = (~done).nonzero()[:, 0]
            if not len(going) or count == _MOST_STEPS:
                break
            active, base, last, before = (x[going] for x in (active, base, correction, change))
            solved[active] = correction = self.quadratic_part(base + last)
            change = (correction - last).norm(dim=(1, 2))
        return linear.add_(self.centre).add_(solved), steps
