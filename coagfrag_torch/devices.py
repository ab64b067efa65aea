"""Where to compute, and how much memory is free there."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from coagfrag_torch.errors import InputError

# For cgroup v2 and v1: the folder under the mount, the limit, the use, and the file cache in it.
_CGROUP_FILES = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}

GPU_PAYS_FROM = {"carleman": 4096, "unrelated": 512, "refined": 64, "spectra": 256}
"""Realizations, for each kind of work. docs/gpu.md gives the measurements behind these."""


def resolve_device(
    device: str | torch.device,
    turn: int | None = None,
    batch: int | None = None,
    work: str = "refined",
) -> torch.device:
    """The device "auto" is CUDA if there is one, unless a `batch` of that `work` is too small.

    CUDA always gets its index. Without one, jobs of a sweep take the visible GPUs in turn; `turn`
    is the job's number.
    """
    name = str(device)
    if name == "auto":
        pays = batch is None or batch >= GPU_PAYS_FROM[work]
        name = "cuda" if pays and torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdecimal()):
        raise InputError(f"device is {name!r}; choose one of: auto, cpu, cuda, cuda:N.")
    if kind == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count()
    if int(index or 0) >= count:
        raise InputError(
            f"device={name}, but torch sees {count} CUDA device(s); use device=cpu, or install a "
            "CUDA build of torch on a machine with a GPU. Under a launcher, ask it for GPUs."
        )
    chosen = int(index) if index else torch.cuda.current_device() if turn is None else turn % count
    return _cuda(chosen)


def _cuda(index: int) -> torch.device:
    return torch.device("cuda", index)


def cgroup_room(
    mount: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    """The least that this process's control group, or any above it, still allows; in bytes."""
    room = float("inf")
    try:
        entries = [line.split(":", 2)[1:] for line in membership.read_text().splitlines()]
    except OSError:
        return room
    for controllers, path in entries:
        for controller in _CGROUP_FILES.keys() & controllers.split(","):
            root, limit, usage, cache = _CGROUP_FILES[controller]
            group = Path(path.lstrip("/"))
            for folder in (mount / root / level for level in (group, *group.parents)):
                with suppress(OSError, ValueError):  # no such level, or the limit "max"
                    allowed = int((folder / limit).read_text())
                    with suppress(OSError, ValueError):
                        allowed -= int((folder / usage).read_text())
                        words = (folder / "memory.stat").read_text().split()
                        allowed += int(words[words.index(cache) + 1])
                    room = min(room, allowed)
    return room


def address_room() -> float:
    """What the limits on this process's address space and its data still allow; in bytes."""
    process, room = psutil.Process(), float("inf")
    if hasattr(process, "rlimit"):  # Linux and FreeBSD
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room = min(room, max(limit - taken, 0))
    return room


def free_memory(device: torch.device) -> int:
    """In bytes. What torch has cached on a GPU is free for it; on the CPU, limits count too."""
    if device.type == "cpu":
        return int(min(psutil.virtual_memory().available, cgroup_room(), address_room()))
    cached = torch.cuda.memory_reserved(device.index) - torch.cuda.memory_allocated(device.index)
    return torch.cuda.mem_get_info(device.index)[0] + cached


@contextmanager
def peak_memory(device: torch.device) -> Iterator[list[int]]:
    """Afterwards the list holds the most bytes that the block took on a GPU; else it is empty."""
    used: list[int] = []
    if device.type == "cpu":
        yield used
        return
    torch.cuda.reset_peak_memory_stats(device.index)
    before = torch.cuda.memory_allocated(device.index)
    yield used
    used.append(torch.cuda.max_memory_allocated(device.index) - before)
