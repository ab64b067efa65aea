"""Learn the strength of a coagulation kernel through Carleman-Picard, from a known f0."""

import torch

from coagfrag_torch import CarlemanPicard, Model, Truth, simulate

TRUE_STRENGTH, FIRST_GUESS = 2.0, 1.0


def model_with(strength: float | torch.Tensor) -> Model:
    return Model(coagulation="k * (v + w)", parameters={"k": strength})


def learned_strength() -> float:
    observations = simulate(model_with(TRUE_STRENGTH), "gaussian")
    truth = Truth.sampled(model_with(TRUE_STRENGTH), "gaussian")
    strength = torch.nn.Parameter(torch.tensor(FIRST_GUESS, dtype=torch.float64))
    layer = CarlemanPicard(model_with(strength), observations)
    optimiser = torch.optim.LBFGS(layer.parameters(), max_iter=8, line_search_fn="strong_wolfe")

    def misfit() -> torch.Tensor:
        optimiser.zero_grad()
        error = truth.errors(layer.sizes, layer(observations.series))["rel_l2"].square().sum()
        error.backward()
        return error.detach()

    optimiser.step(misfit)
    return float(strength.detach())


if __name__ == "__main__":
    print(
        f"k = {learned_strength():.3f}; the truth is {TRUE_STRENGTH}, the guess was {FIRST_GUESS}"
    )
