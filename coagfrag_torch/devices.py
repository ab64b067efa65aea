"""Where to compute, and how much memory is free there."""

from pathlib import Path

import psutil
import torch

from coagfrag_torch.errors import InputError


def resolve_device(device: str | torch.device) -> torch.device:
    """The device "auto" is CUDA where there is one, else the CPU."""
    name = str(device)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdecimal()):
        raise InputError(f"device is {name!r}; choose one of: auto, cpu, cuda, cuda:N.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name}, but torch sees {torch.cuda.device_count()} CUDA device(s); use "
            "device=cpu, or install a CUDA build of torch on a machine with a GPU."
        )
    return torch.device(name)


def free_memory(device: torch.device) -> int:
    """In bytes. On the CPU a container's limit counts too."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free
