"""Learn a coagulation kernel through Carleman-Picard, from a batch of known profiles.

    .venv/bin/python scripts/learn_kernel.py [--device cuda] [--folder outputs/learn_kernel]

First the strength of a kernel of known form is learned, and then a small network that knows no
form. `tensorboard --logdir outputs` shows the network's curves.
"""

import argparse
import warnings
from datetime import datetime
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from coagfrag_torch import (
    BasisSettings,
    CarlemanPicard,
    CoagfragError,
    Model,
    Noise,
    Notice,
    Observations,
    Solver,
    Truth,
    evolve,
    simulate,
)
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.report.canvas import panels

TRUE_STRENGTH, FIRST_GUESS = 2.0, 1.0
TRUE_KERNEL = "0.5 + 1.5 * sqrt(v * w)"
PROFILES, NOISE, EPOCHS = 12, 0.01, 100


def model_with(strength: float | Tensor) -> Model:
    return Model(coagulation="k * (v + w)", parameters={"k": strength})


def learned_strength() -> float:
    observations = simulate(model_with(TRUE_STRENGTH), "gaussian")
    truth = Truth.sampled(model_with(TRUE_STRENGTH), "gaussian")
    strength = nn.Parameter(torch.tensor(FIRST_GUESS, dtype=torch.float64))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # a first guess is not expected to fit the data
        layer = CarlemanPicard(model_with(strength), observations)
    optimiser = torch.optim.LBFGS(layer.parameters(), max_iter=8, line_search_fn="strong_wolfe")

    def misfit() -> Tensor:
        optimiser.zero_grad()
        error = truth.errors(layer.sizes, layer(observations.series))["rel_l2"].square().sum()
        error.backward()
        return error.detach()

    optimiser.step(misfit)
    return float(strength.detach())


class KernelNetwork(nn.Module):
    """Positive and symmetric by its make, and 1 everywhere at first."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.hidden, self.out = nn.Linear(2, width), nn.Linear(width, 1)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, v: Tensor, w: Tensor) -> Tensor:
        features = torch.stack([(v + w).log1p(), (v * w).sqrt().log1p()], dim=-1)
        return self.out(self.hidden(features).tanh())[..., 0].exp()


def profiles(sizes: Tensor) -> Tensor:
    """[profile, size]: peaks of different places, widths and heights."""
    random = torch.rand(
        3, PROFILES, 1, dtype=sizes.dtype, generator=torch.Generator().manual_seed(0)
    )
    centre, width, height = 0.55 + 0.8 * random[0], 0.25 + 0.1 * random[1], 1 + 2 * random[2]
    return height * torch.exp(-(((sizes - centre) / width) ** 2)) * sizes * (2 - sizes)


def kernel_error(network: nn.Module) -> float:
    """Relative, over the sizes at which most of the particles are."""
    sizes = torch.linspace(0.3, 2, 18, dtype=torch.float64)
    learned, true = (Model(x).coagulation_kernel.table(sizes) for x in (network, TRUE_KERNEL))
    return float((learned.detach() - true).norm() / true.norm())


def draw_kernel(board: SummaryWriter, network: nn.Module, epoch: int) -> None:
    figure, (axis,) = panels(1, 1, 3.0, 4.2)
    sizes = torch.linspace(0.05, 2.5, 50, dtype=torch.float64)
    for label, kernel, style in (("learned", network, "-"), ("true", TRUE_KERNEL, "k--")):
        axis.plot(
            sizes, Model(kernel).coagulation_kernel(sizes, sizes).detach(), style, label=label
        )
    axis.set(xlabel="size v", ylabel="K(v, v)", ylim=(0, 5), title=f"epoch {epoch}")
    axis.legend(frameon=False)
    board.add_figure("Kernel/diagonal", figure, epoch, close=False)


def learned_network(device: torch.device, folder: Path, epochs: int = EPOCHS) -> nn.Module:
    times = torch.linspace(0, 0.5, 301, dtype=torch.float64)[1:]
    series = evolve(Model(TRUE_KERNEL), profiles(torch.linspace(0, 2, 257).double()), times).series
    observations = Noise(NOISE).apply(Observations(times, series))

    torch.manual_seed(0)
    network = KernelNetwork()
    solver = Solver.named("carleman", nodes=33, basis=BasisSettings(order=20))
    layer = CarlemanPicard(Model(network), observations, solver).to(device)
    measured, known = observations.series.to(device), profiles(layer.sizes.cpu()).to(device)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    with SummaryWriter(str(folder)) as board:
        for epoch in range(1, epochs + 1):
            optimiser.zero_grad()
            loss = ((layer(measured) - known).square().sum(1) / known.square().sum(1)).mean()
            loss.backward()
            optimiser.step()
            schedule.step()
            board.add_scalar("Kernel/error of f0", loss.sqrt().item(), epoch)
            board.add_scalar("Kernel/error of the kernel", kernel_error(network), epoch)
            if epoch % 10 == 0:
                draw_kernel(board, network, epoch)
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--epochs", type=int, default=EPOCHS)
    usual = Path(f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-learn_kernel")
    parser.add_argument("--folder", type=Path, default=usual, help="for TensorBoard")
    options = parser.parse_args()
    try:
        device = resolve_device(options.device)
    except CoagfragError as error:
        parser.error(str(error))
    print(f"strength  {learned_strength():.3f} from {FIRST_GUESS}; the truth is {TRUE_STRENGTH}")
    first = kernel_error(KernelNetwork())
    last = kernel_error(learned_network(device, options.folder, options.epochs))
    print(f"network   off by {last:.1%} from K = {TRUE_KERNEL}; at first by {first:.1%}")
    print(f"curves    {options.folder}")


if __name__ == "__main__":
    main()
