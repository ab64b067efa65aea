import pytest
import torch

from coagfrag_torch.devices import cgroup_room, resolve_device


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(str(text))


def test_a_limit_above_a_nested_cgroup_is_seen(tmp_path):
    job = {"slurm/job/memory.max": 1000, "slurm/job/memory.current": 400}
    job |= {
        "slurm/job/memory.stat": "anon 300\ninactive_file 100\n",
        "slurm/job/step/memory.max": "max",
    }
    write(tmp_path, job | {"self": "0::/slurm/job/step\n"})
    assert cgroup_room(tmp_path, tmp_path / "self") == 700


def test_cgroup_v1_is_seen(tmp_path):
    job = {"memory/job/memory.limit_in_bytes": 500, "memory/job/memory.usage_in_bytes": 200}
    write(tmp_path, job | {"self": "5:cpu,cpuacct:/other\n4:memory:/job\n"})
    assert cgroup_room(tmp_path, tmp_path / "self") == 300
    assert cgroup_room(tmp_path, tmp_path / "absent") == float("inf")


@pytest.mark.parametrize(
    ("name", "turn", "index"), [("auto", None, 1), ("cuda", 5, 2), ("cuda:0", 5, 0)]
)
def test_jobs_take_the_gpus_in_turn_and_always_have_an_index(monkeypatch, name, turn, index):
    for function, value in {"is_available": True, "device_count": 3, "current_device": 1}.items():
        monkeypatch.setattr(torch.cuda, function, lambda value=value: value)
    assert resolve_device(name, turn) == torch.device("cuda", index)
