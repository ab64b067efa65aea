"""Runs both stages on a pretend accelerator, and prints how they compare with the CPU.

Its tensors hold real CPU numbers but obey CUDA's rules: mixing them with CPU tensors fails, NumPy
cannot see them, and `lstsq` has only `gels`. A backend stays registered, so this is a script.
"""

import json
import warnings

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from coagfrag_torch import BasisSettings, Model, Noise, Observations, Solver, simulate
from coagfrag_torch.inverse.carleman import tuning
from coagfrag_torch.inverse.pipeline import Pipeline

_setup_privateuseone_for_python_backend("pretend")
DEVICE, CPU = torch.device("pretend:0"), torch.device("cpu")
TAKE_CPU_INDICES = ("index", "index_put_", "index_put", "_index_put_impl_")


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, real):
        wrapper = torch.Tensor._make_wrapper_subclass(
            cls, real.shape, real.stride(), real.storage_offset(), dtype=real.dtype, device=DEVICE
        )
        wrapper.real_values = real
        return wrapper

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
    if kwargs.get("device") is not None:
        on_device, kwargs = kwargs["device"].type != "cpu", kwargs | {"device": CPU}
    real = tree_map(lambda x: x.real_values if isinstance(x, Pretend) else x, (args, kwargs))
    outcome = func(*real[0], **real[1])
    if name.endswith("_") and not name.endswith("__"):
        return args[0]
    return tree_map(lambda x: Pretend(x) if on_device and torch.is_tensor(x) else x, outcome)


dispatch.syncs = 0


# Tensors made from Python lists bypass dispatch modes, and need these two kernels.
@torch.library.impl("aten::empty_strided", "PrivateUse1")
def empty_strided(size, stride, dtype=None, **_):
    return Pretend(torch.empty_strided(size, stride, dtype=dtype))


@torch.library.impl("aten::_copy_from", "PrivateUse1")
def copy_from(source, target, non_blocking=False):
    target.real_values.copy_(source)
    return target


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def solve(observations, solver, count, device):
    noise = Noise(0.05, realizations=count // len(observations.series))
    pipeline = Pipeline(Model(), observations, solver, noise, device)
    before = dispatch.syncs
    chunk = pipeline.solve(0, count)
    return pipeline.result([chunk]).densities, dispatch.syncs - before


def main():
    tuning.EPSILONS = tuning.EPSILONS[4:5]  # one trial takes every path that ten do
    exact = simulate(Model(), "gaussian", torch.linspace(0.005, 0.5, 100))
    gapped = exact.series.repeat(2, 1, 1)
    gapped[1, 0, 40:50] = torch.nan
    small = {"basis": BasisSettings(order=10), "nodes": 25}
    cases = {
        "linearised 128": (exact, Solver.named("carleman", **small), 128),
        "linearised 512": (exact, Solver.named("carleman", **small), 512),
        "paper": (exact, Solver.named("paper", minimizer="each_step", **small), 2),
        "auto": (exact, Solver.named("carleman", epsilon="auto", boundary="penalty", **small), 1),
        "refined": (Observations(exact.times, gapped), Solver(minimizer="banded", **small), 4),
    }
    report = {}
    for name, case in cases.items():
        expected, _ = solve(*case, CPU)
        with Factories():
            found, syncs = solve(*case, DEVICE)
        report[name] = {"gap": float((found - expected).abs().max()), "syncs": syncs}
    print(json.dumps(report))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with torch.no_grad(), torch.autograd.set_multithreading_enabled(False):
        main()
