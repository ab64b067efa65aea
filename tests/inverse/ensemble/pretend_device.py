"""Runs both stages on a pretend accelerator, and prints how they compare with the CPU.

Its tensors hold real CPU numbers but obey CUDA's rules: mixing them with CPU tensors fails, NumPy
cannot see them, and `lstsq` has only `gels`. It counts its memory and runs out of it, and
the package finds it as it would find CUDA. A backend stays registered, so this is a script.
"""

import collections
import json
import sys
import warnings
from dataclasses import replace
from typing import ClassVar

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from coagfrag_torch import (
    BasisSettings,
    CarlemanPicard,
    Chamber,
    Mill,
    Model,
    Noise,
    Observations,
    Refinement,
    Solver,
    Truth,
    devices,
    evolve,
    read_spectra,
    reconstruct,
    simulate,
    simulate_spectra,
)
from coagfrag_torch.inverse.carleman.stage import CarlemanStage
from coagfrag_torch.inverse.trajectory.draws import Draws
from coagfrag_torch.report.metrics import result_metrics
from coagfrag_torch.studies.batches import bumps

_setup_privateuseone_for_python_backend("pretend")
DEVICE, CPU = torch.device("pretend:0"), torch.device("cpu")
TAKE_CPU_INDICES = ("index", "index_put_", "index_put", "_index_put_impl_")


class Card:
    """Bytes in use, by storage."""

    capacity, used, peak, overflows = 10**10, 0, 0, 0
    holders: ClassVar = collections.Counter()

    @classmethod
    def hold(cls, tensor):
        storage = tensor.real_values.untyped_storage()
        key = storage.data_ptr(), storage.nbytes()
        if not cls.holders[key]:
            if cls.used + key[1] > cls.capacity:
                cls.overflows += 1
                raise torch.cuda.OutOfMemoryError("pretend")
            cls.used += key[1]
            cls.peak = max(cls.peak, cls.used)
        cls.holders[key] += 1
        tensor.held = Holding(key)

    @classmethod
    def release(cls, key):
        cls.holders[key] -= 1
        cls.used -= key[1] * (not cls.holders[key])


class Holding:
    """A tensor's claim on the card's memory, which ends when the tensor does."""

    def __init__(self, key):
        self.key = key

    def __del__(self):
        Card.release(self.key)


def install():
    """As on torch 2.4, the memory calls need an index. Half of what is free sits in the cache."""

    def cached():
        return (Card.capacity - Card.used) // 2

    calls = {
        "mem_get_info": lambda: (Card.capacity - Card.used - cached(), Card.capacity),
        "memory_reserved": lambda: Card.used + cached(),
        "memory_allocated": lambda: Card.used,
        "max_memory_allocated": lambda: Card.peak,
        "reset_peak_memory_stats": lambda: setattr(Card, "peak", Card.used),
    }
    for name, call in calls.items():
        setattr(torch.cuda, name, lambda index, call=call: [call][index]())
    torch.cuda.device_count, torch.cuda.current_device = lambda: 1, lambda: 0
    devices._cuda = lambda index: torch.device("pretend", index)


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, real):
        wrapper = torch.Tensor._make_wrapper_subclass(
            cls, real.shape, real.stride(), real.storage_offset(), dtype=real.dtype, device=DEVICE
        )
        wrapper.real_values = real
        Card.hold(wrapper)
        return wrapper

    def tolist(self):
        dispatch.syncs += 1
        return self.real_values.tolist()

    def __deepcopy__(self, memo):
        return self.clone()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def tensors_in(values):
    """An operator's arguments nest only once, and torch's own pytrees are far slower."""
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from (x for x in value if isinstance(x, torch.Tensor))


def mapped(change, value):
    if isinstance(value, list | tuple):
        return type(value)(mapped(change, x) for x in value)
    return change(value) if isinstance(value, torch.Tensor) else value


def unwrapped(tensor):
    return tensor.real_values if isinstance(tensor, Pretend) else tensor


def dispatch(func, args, kwargs):
    on_device = any(isinstance(x, Pretend) for x in tensors_in((*args, *kwargs.values())))
    if not on_device and (kwargs.get("device") or CPU).type == "cpu":
        return func(*args, **kwargs)
    name = func.overloadpacket.__name__
    checked = (args[0], *args[2:]) if name in TAKE_CPU_INDICES else (*args, *kwargs.values())
    strays = (x for x in tensors_in(checked) if not isinstance(x, Pretend) and x.ndim)
    if on_device and name != "copy_" and any(x.device == CPU for x in strays):
        raise RuntimeError(f"{func} mixes devices")
    if name in TAKE_CPU_INDICES and on_device and args[0].device == CPU:
        raise RuntimeError(f"{func} indexes a CPU tensor with one on the device")
    if on_device and name == "linalg_lstsq" and kwargs.get("driver") != "gels":
        raise RuntimeError("CUDA has only gels")
    dispatch.syncs += on_device and name in ("_local_scalar_dense", "nonzero", "index")
    if name == "copy_" and args[0].device != args[1].device:
        dispatch.transfers += 1
        dispatch.uploaded += args[1].numel() * (args[1].device == CPU)
    if name == "_to_copy" and kwargs.get("device", args[0].device).type != args[0].device.type:
        dispatch.transfers += 1
        dispatch.uploaded += args[0].numel() * (args[0].device == CPU)
    if on_device and name in TAKE_CPU_INDICES:  # CUDA uploads those by itself
        indices = [x for x in args[1] if x is not None and x.device == CPU]
        dispatch.uploaded += sum(x.numel() for x in indices)
    if kwargs.get("device") is not None:
        on_device, kwargs = kwargs["device"].type != "cpu", kwargs | {"device": CPU}
    options = {key: mapped(unwrapped, value) for key, value in kwargs.items()}
    if name == "_conj":  # a wrapper cannot hold the flag that marks a view as conjugate
        func = torch.ops.aten._conj_physical.default
    outcome = func(*mapped(unwrapped, args), **options)
    if torch.Tag.inplace_view in func.tags and on_device:  # the wrapper changes its shape too
        return return_and_correct_aliasing(func, args, kwargs, args[0])
    if name.endswith("_") and not name.endswith("__"):
        return args[0]
    return mapped(Pretend, outcome) if on_device else outcome


dispatch.syncs = dispatch.transfers = dispatch.uploaded = 0


# Tensors made from Python lists bypass dispatch modes, and need these two kernels.
@torch.library.impl("aten::empty_strided", "PrivateUse1")
def empty_strided(size, stride, dtype=None, **_):
    return Pretend(torch.empty_strided(size, stride, dtype=dtype))


@torch.library.impl("aten::_copy_from", "PrivateUse1")
def copy_from(source, target, non_blocking=False):
    dispatch.transfers += 1
    dispatch.uploaded += source.numel()
    target.real_values.copy_(source)
    return target


class Factories(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing here is compiled, and the guard would slow each operation

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def solve(model, data, solver, count, device, capacity=None, **options):
    """Densities, and the host's waits in the Carleman batches with the largest of those batches."""
    waits, sizes, real = [0], [0], CarlemanStage.solve

    def watched(self, series, numbers):
        before = dispatch.syncs
        found = real(self, series, numbers)
        waits.append(dispatch.syncs - before)
        sizes.append(len(numbers))
        if capacity and device != "cpu" and len(sizes) == 2:
            Card.capacity = Card.used + capacity[0]
        return found

    def shrinking(self, series, numbers):
        if capacity and device != "cpu" and len(sizes) == 2:
            Card.capacity = Card.used + capacity[-1]
        return watched(self, series, numbers)

    CarlemanStage.solve, Card.capacity, Card.overflows = shrinking, 10**10, 0
    try:
        result = reconstruct(
            model, data, solver, noise=Noise(0.05, realizations=count), device=device, **options
        )
    finally:
        CarlemanStage.solve = real
    return result.densities, {"syncs": sum(waits), "batch": max(sizes), "overflows": Card.overflows}


def traffic(model, data, **options):
    """The transfers and the waits in each iteration of a fit; medians."""
    marks = []

    def mark(stage, *_):
        if stage == "refined":
            marks.append((dispatch.transfers, dispatch.syncs))

    Card.capacity = 10**10
    with Factories():
        reconstruct(model, data, noise=Noise(0.05), device="cuda", listener=mark, **options)
    transfers, waits = torch.tensor(marks).diff(dim=0).median(0).values.tolist()
    return {"transfers": transfers, "waits": waits}


def counted(work, *arguments):
    """What it gives on the card, how far that is from the CPU's, and the traffic that it took."""
    expected = work("cpu", *arguments)
    Card.capacity, before = 10**11, (dispatch.transfers, dispatch.syncs, dispatch.uploaded)
    with Factories():
        found = work("cuda", *arguments)
        after = dispatch.transfers, dispatch.syncs, dispatch.uploaded
        found = found.cpu()
    traffic = (late - early for late, early in zip(after, before, strict=True))
    gap = float((found - expected).abs().max() / expected.abs().max())
    return dict(zip(("transfers", "waits", "uploaded"), traffic, strict=True), gap=gap)


def batches():
    """Each kind of batch at two sizes. Both are above the 16 rows of a card's first batch."""
    times = torch.linspace(0.005, 0.5, 100)
    exact, truth = simulate(Model(), "gaussian", times), Truth.sampled(Model(), "gaussian")
    quick = Solver.named("carleman", basis=BasisSettings(order=6), nodes=17)
    series = evolve(Model(), bumps(8), times, refinement=1).series

    def draws(device, count):
        noise = Noise(0.05, 0.001, 16 * count)
        result = reconstruct(Model(), exact, quick, noise=noise, device=device)
        assert result.ensemble.densities.device.type == ("cpu" if device == "cpu" else "pretend")
        metrics = result_metrics(result, truth)
        ends = torch.tensor([metrics["rel_l2"], *result.moments["mass"]])
        return torch.cat([result.densities.flatten(), *result.band, result.ensemble.spread, ends])

    def noise(device, count):
        place = devices.resolve_device(device)
        return Noise(0.05, 0.01, seed=5).added_to(exact.series.to(place), 3, count)

    def unrelated(device, count, solver=quick):
        rows = series.repeat(count // 8, 1, 1)
        rows[1, 0, 50], rows[2], rows[3] = 9.0, torch.nan, 5 * rows[3]
        data = Observations(times, rows)
        return reconstruct(Model(), data, solver, pool=False, device=device).densities.nan_to_num()

    def forward(device, count, model=None):
        profiles = bumps(8)[:, ::8].repeat(count // 8, 1)
        return evolve(model or Model(), profiles, times[::20], refinement=1, device=device).series

    def gradients(device, model, count, solver=quick):
        layer = CarlemanPicard(model, exact, solver)
        layer(exact.series.repeat(count, 1, 1))  # so that whatever it keeps is there, to be moved
        layer = layer.to(place := devices.resolve_device(device))
        rows = Noise(0.05).added_to(exact.series.to(place), 0, count)
        with torch.enable_grad():
            found = torch.autograd.grad(layer(rows).square().sum(), list(layer.parameters()))
        return torch.cat([x.flatten() for x in (*found, layer.contraction(rows))])

    def kernels(device, count):
        k = torch.nn.Parameter(torch.linspace(0.8, 1.2, count).double())
        return gradients(device, Model("k * (v + w)", parameters={"k": k}), count)

    def all_learned(device, count):
        k, b, lam = (torch.nn.Parameter(torch.tensor(x)) for x in ([0.9] * count, 0.8, 2.0))
        terms = {"selection": "v * (1 + t)", "daughters": "power(3 * k)", "parameters": {"k": k}}
        model = Model("(v + w)**k", "k * (v + w)", b, **terms)
        return gradients(device, model, count, replace(quick, lam=lam))

    def mill(device, count):
        def overshooting(draws, measured):
            return draws._at_anchor(len(measured))

        real, Draws.with_shared_jacobian = Draws.with_shared_jacobian, overshooting
        samples, noise = read_spectra("example:mill"), Noise(0.05, realizations=count)
        solver = Solver(refinement=Refinement(model_error=False))
        try:
            return reconstruct(Mill(), samples, solver, noise=noise, device=device).densities
        finally:
            Draws.with_shared_jacobian = real

    works = draws, noise, unrelated, forward, kernels
    report = {work.__name__: [counted(work, count) for count in (32, 128)] for work in works}
    fitted = Solver(basis=quick.basis, nodes=17, refinement=Refinement(prior="smooth"))
    merging = Model(1.0, 0, drift=0, diffusion=0, source="exp(-4 * v)")
    others = {
        "refined rows": counted(unrelated, 8, fitted),
        "all learned": counted(all_learned, 2),
        "logarithmic": counted(lambda device: forward(device, 24, merging)),
        "own jacobians": counted(mill, 3),
    }
    print(json.dumps({"sized": report, "others": others}))


def main():
    times = torch.linspace(0.005, 0.5, 100)
    exact, steep = simulate(Model(), "gaussian", times), Model("abs(v - w) + 0.1")
    gapped = exact.series.repeat(2, 1, 1)
    gapped[1, 0, 40:50] = torch.nan
    small = {"basis": BasisSettings(order=10), "nodes": 25, "epsilon": 2e-6}
    quick, plain = (
        Solver.named("carleman", **small),
        Solver.named("carleman", **small | {"nodes": 49}, acceleration=False),
    )
    chamber = Chamber(None, None, 1.0, 1.0, 1e-4, 1e-5, 0.0, 2.5)
    scans = simulate_spectra(
        chamber,
        "1e5 * lognormal(v, sphere(90), 4)",
        3600 * times[::10],
        torch.logspace(1.2, 2.8, 20),
    )
    mill = Mill(0.02, 1.3, reference_size=5e5, slowing_exponent=0.0)
    feed = "lognormal(v, sphere(5e5), 3) / v"
    samples = simulate_spectra(mill, feed, [0, 20, 60, 180], torch.logspace(4, 6.4, 20))
    cases = {
        "mill": (replace(mill, size_exponent=None), samples, Solver(), 2, {}),
        "shortcut 128": (Model(), exact, quick, 128, {}),
        "shortcut 512": (Model(), exact, quick, 512, {}),
        "paper": (Model(), exact, Solver.named("paper", minimizer="each_step", **small), 2, {}),
        "dense": (Model(), exact, replace(quick, linearise=True, boundary="penalty"), 2, {}),
        "refined": (
            Model(),
            Observations(exact.times, gapped),
            Solver(minimizer="banded", **small),
            1,
            {},
        ),
        "chamber": (chamber, scans, Solver(), 2, {"unknown": ["dilution", "fractal_dimension"]}),
        "low rank": (Model(), exact, plain, 100, {"capacity": [2 * 10**7]}),
        "high rank": (
            steep,
            simulate(steep, "gaussian", times),
            plain,
            100,
            {"capacity": [2 * 10**7]},
        ),
        "a card that fills up": (Model(), exact, plain, 100, {"capacity": [10**9, 3 * 10**6]}),
    }
    report = {}
    for name, (*case, options) in cases.items():
        expected, _ = solve(*case, "cpu", **options)
        with Factories():
            found, report[name] = solve(*case, "cuda", **options)
        report[name]["gap"] = float((found - expected).abs().max() / expected.max())
    brief = Solver(refinement=Refinement(max_iterations=3))
    fits = {
        "chamber": traffic(Chamber(), scans, solver=brief),
        "mill": traffic(Mill(), samples, solver=brief),
        "series": traffic(Model(), exact, solver=Solver(**small), unknown=["diffusion"]),
    }
    print(json.dumps({"cases": report, "fits": fits}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with torch.no_grad(), torch.autograd.set_multithreading_enabled(False):
        install()
        {"stages": main, "batches": batches}[sys.argv[1]]()
