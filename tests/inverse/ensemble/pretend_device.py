"""Runs both stages on a pretend accelerator, and prints how they compare with the CPU.

Its tensors hold real CPU numbers but obey CUDA's rules: mixing them with CPU tensors fails, NumPy
cannot see them, and `lstsq` has only `gels`. It counts its memory and runs out of it, and
the package finds it as it would find CUDA. A backend stays registered, so this is a script.
"""

import collections
import json
import warnings
import weakref
from dataclasses import replace
from typing import ClassVar

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from coagfrag_torch import (
    BasisSettings,
    Chamber,
    Mill,
    Model,
    Noise,
    Observations,
    Refinement,
    Solver,
    devices,
    reconstruct,
    simulate,
    simulate_spectra,
)
from coagfrag_torch.inverse.carleman.stage import CarlemanStage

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
        weakref.finalize(tensor, cls.release, key)

    @classmethod
    def release(cls, key):
        cls.holders[key] -= 1
        cls.used -= key[1] * (not cls.holders[key])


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


def dispatch(func, args, kwargs):
    name = func.overloadpacket.__name__
    checked = (args[0], *args[2:]) if name in TAKE_CPU_INDICES else (args, kwargs)
    tensors = [x for x in tree_leaves(checked) if isinstance(x, torch.Tensor)]
    on_device = any(isinstance(x, Pretend) for x in tree_leaves((args, kwargs)))
    if on_device and name != "copy_" and any(x.ndim and x.device == CPU for x in tensors):
        raise RuntimeError(f"{func} mixes devices")
    if on_device and name == "linalg_lstsq" and kwargs.get("driver") != "gels":
        raise RuntimeError("CUDA has only gels")
    dispatch.syncs += on_device and name in ("_local_scalar_dense", "nonzero", "index")
    if name == "copy_" and args[0].device != args[1].device:
        dispatch.transfers += 1
    if name == "_to_copy" and kwargs.get("device", args[0].device).type != args[0].device.type:
        dispatch.transfers += 1
    if kwargs.get("device") is not None:
        on_device, kwargs = kwargs["device"].type != "cpu", kwargs | {"device": CPU}
    real = tree_map(lambda x: x.real_values if isinstance(x, Pretend) else x, (args, kwargs))
    outcome = func(*real[0], **real[1])
    if torch.Tag.inplace_view in func.tags and on_device:  # the wrapper changes its shape too
        return return_and_correct_aliasing(func, args, kwargs, args[0])
    if name.endswith("_") and not name.endswith("__"):
        return args[0]
    return tree_map(lambda x: Pretend(x) if on_device and torch.is_tensor(x) else x, outcome)


dispatch.syncs = dispatch.transfers = 0


# Tensors made from Python lists bypass dispatch modes, and need these two kernels.
@torch.library.impl("aten::empty_strided", "PrivateUse1")
def empty_strided(size, stride, dtype=None, **_):
    return Pretend(torch.empty_strided(size, stride, dtype=dtype))


@torch.library.impl("aten::_copy_from", "PrivateUse1")
def copy_from(source, target, non_blocking=False):
    dispatch.transfers += 1
    target.real_values.copy_(source)
    return target


class Factories(TorchDispatchMode):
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


def main():
    install()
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
        main()
