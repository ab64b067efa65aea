"""Spectra on their way into a fit, and the fit's answer on their own scans and bins."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data import disturbances
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import notify
from coagfrag_torch.forward.sensors import sensor_matrix, sensor_units
from coagfrag_torch.forward.stepper import Stepper
from coagfrag_torch.inverse.pipeline import Pipeline
from coagfrag_torch.model.equation import SCALED_HORIZON, Model
from coagfrag_torch.processes.chamber import ROOM_TEMPERATURE, SEA_LEVEL_PRESSURE


def scans_for(model: Model, spectra: Spectra, *, drop: bool) -> tuple[Spectra, Tensor]:
    """The usable spectra, in the diameter that the model means, and which scans to fit."""
    if spectra.kind == "aerodynamic":
        defaults = {"density": 1.0, "temperature": ROOM_TEMPERATURE, "pressure": SEA_LEVEL_PRESSURE}
        density, *air = (float(model.parameters.get(name, x)) for name, x in defaults.items())
        spectra = spectra.as_mobility(density, *air)
        notify(
            f"The file has aerodynamic diameters. They are turned into those of spheres of "
            f"{density:g} g/cm^3 (model.density), and all results are in those."
        )
    spectra = disturbances.usable(spectra)
    disturbed = disturbances.disturbed_scans(spectra)
    disturbances.report_disturbed(spectra, disturbed, drop=drop)
    used = ~disturbed if drop else torch.ones_like(disturbed)
    return replace(spectra, origin=spectra.scans(used).zero), used


def fitted_spectra(pipeline: Pipeline, spectra: Spectra) -> Tensor:
    """dN/dlog10Dp [scan, bin] of the first realization's fit; NaN past the last scan used."""
    assert pipeline.fit is not None
    scales, state, predict = (
        pipeline.problem.scales,
        pipeline.fit.state,
        pipeline.fit.method.predict,
    )
    times, level = (spectra.times - spectra.zero) / scales.time, predict.coarse
    sensors = [sensor.scaled(scales) for sensor in spectra.sensors()]
    stepper = Stepper(level.terms(state.rates[0].nan_to_num(0.0)))
    densities = stepper.solve(state.heights[0] @ level.lift, predict.plan.schedule, times).cpu()
    counts = densities @ sensor_matrix(sensors, level.grid) * sensor_units(sensors, scales).T
    gain = float(pipeline.unknowns.values(state.rates[0]).get("gain_bins", 1.0))
    values = gain * counts / (spectra.edges[:, 1] / spectra.edges[:, 0]).log10()
    return values.where((times[:, None] >= 0) & (times[:, None] < 1.05 * SCALED_HORIZON), torch.nan)
