"""Writes the simulated examples of chambers and of several runs into the package."""

import math
from dataclasses import replace

import numpy as np
import torch

from coagfrag_torch import Chamber, Mill, Spectra, example_path, simulate_spectra
from coagfrag_torch.studies.mills import with_noise

FOLDER = example_path("mill").parent
SPEEDS = (500, 700, 1000, 1400, 2000)


def write(name: str, lines: list[str]) -> None:
    (FOLDER / f"{name}.csv").write_text("\n".join([*lines, ""]))


def numbers(values: torch.Tensor) -> str:
    return ",".join(f"{value:.4g}" for value in values.tolist())


def write_scans(name: str, scans: Spectra, remark: str) -> None:
    pairs = zip(scans.times.tolist(), scans.values, strict=True)
    rows = [f"{t:g},{numbers(scan)}" for t, scan in pairs]
    heading = ",".join(["t [s]", *(f"{size:.4g} nm" for size in scans.diameters.tolist())])
    write(name, [f"# Simulated: {remark}; 3 % noise.", "dN/dlogDp [1/cm3]", heading, *rows])


def write_emission(draw: np.random.Generator) -> None:
    source = "100 * (600 <= t < 1800) * lognormal(v, sphere(30), 1.5**3)"
    room = Chamber(None, None, 1.0, 1.0, 1.5e-4, 2e-5, 5e-6, 3.0, source=source)
    times, sizes = torch.arange(0, 7201, 150).double(), torch.logspace(1, 2.7, 48).double()
    background = "2e3 * lognormal(v, sphere(90), 1.7**3)"
    scans = with_noise(simulate_spectra(room, background, times, sizes), draw)
    write_scans("emission", scans, "from 600 to 1800 s a source adds 120,000 /cm3 of 30 nm")


def write_cleaner(draw: np.random.Generator) -> None:
    room = Chamber(
        None, None, 1.0, 1.0, 1.5e-4, 2e-5, 5e-6, 3.0, sink="(t > 1800) * 150 / 30 / 3600"
    )
    times, sizes = torch.arange(0, 3601, 120).double(), torch.logspace(1.3, 2.8, 36).double()
    scans = simulate_spectra(room, "3e4 * lognormal(v, sphere(110), 1.7**3)", times, sizes)
    remark = "at 1800 s a cleaner of 150 m3/h starts in a room of 30 m3"
    write_scans("cleaner", with_noise(scans, draw), remark)


def write_smog(draw: np.random.Generator) -> None:
    growth = "pi / 2 * d**2 * 80 / 2400 * exp(-max(t - 1800, 0) / 2400) * (t > 1800)"
    bag = Chamber(None, None, 1.0, 1.0, 3e-5, 2e-5, 5e-6, 3.0, growth=growth)
    times, sizes = torch.arange(0, 21601, 360).double(), torch.logspace(1.3, 2.9, 48).double()
    scans = simulate_spectra(bag, "1e4 * lognormal(v, sphere(80), 1.5**3)", times, sizes)
    write_scans("smog", with_noise(scans, draw), "from 1800 s on, seeds of 80 nm grow by 80 nm")


def ground(speed: float, draw: np.random.Generator) -> Spectra:
    rate = 0.02 * (speed / 1000) ** 1.5 * math.exp(0.1 * draw.standard_normal())
    mill = replace(Mill(rate, 1.3, "power(2)", 5e5), slowing_time=120.0, slowing_exponent=0.5)
    times, sizes = [0, 15, 30, 60, 120, 240, 480], torch.logspace(3.7, 6.4, 28).double()
    feed = "lognormal(v, sphere(5e5), 1.5**3) / v"
    return with_noise(simulate_spectra(mill, feed, times, sizes), draw)


def write_samples(name: str, samples: Spectra, remark: str) -> None:
    shares = 100 * samples.counts / samples.counts.sum(1, keepdim=True)
    heading = ",".join(["Dp [um]", *(f"{t:g} s" for t in samples.times.tolist())])
    rows = map(numbers, torch.cat([samples.diameters[None] / 1e3, shares]).T)
    write(name, [f"# Simulated: {remark}, with 3 % noise.", "Volume (%)", heading, *rows])


def write_runs(draw: np.random.Generator) -> None:
    for speed in SPEEDS:
        write_samples(f"run_{speed}", ground(speed, draw), f"a batch mill at {speed} rpm")
    title = "# Simulated: the rate of breakage goes as speed^1.5, and differs by 10 % between runs."
    write("runs", [title, "file,speed [rpm]", *(f"run_{speed}.csv,{speed}" for speed in SPEEDS)])
    write_samples("feed", ground(1000, draw).scans(torch.tensor([0])), "the feed of a further run")


if __name__ == "__main__":
    write_emission(np.random.default_rng(0))
    write_runs(np.random.default_rng(0))
    write_cleaner(np.random.default_rng(1))
    write_smog(np.random.default_rng(2))
