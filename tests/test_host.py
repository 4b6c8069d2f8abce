from unittest import mock

import jax
import psutil
import pytest

from jsdssim._runtime import host, memory
from jsdssim.errors import TooLargeError

UNLIMITED = "9223372036854771712"
GROUPS = {
    "a container": ("0::/\n", {"memory.max": "300000000"}),
    "a job, limited two levels up": (
        "0::/slurm/job_7/step_0/task_1\n",
        {
            "slurm/job_7/memory.max": "300000000",
            "slurm/job_7/step_0/memory.max": "400000000",
            "slurm/job_7/step_0/task_1/memory.max": "max",
            "slurm/job_8/memory.max": "1000",
        },
    ),
    "version 1": (
        "5:cpu,cpuacct:/other\n4:hugetlb,memory:/a:b/job\n0::/\n",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/a:b/job/memory.limit_in_bytes": "300000000",
            "memory/other/memory.limit_in_bytes": "1000",
        },
    ),
    "version 1, mounted at the container's own group": (
        "4:memory:/docker/4f2a\n",
        {"memory/memory.limit_in_bytes": "300000000"},
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine with no limits, whose control groups lie in the folder returned."""
    monkeypatch.setattr(host, "_OWN_GROUPS", str(tmp_path / "own"))
    monkeypatch.setattr(host, "_GROUPS", str(tmp_path))
    monkeypatch.setattr(host, "_process_caps", lambda: [-1])
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize(("own", "files"), GROUPS.values(), ids=GROUPS)
def test_the_tightest_control_group_is_the_limit(machine, own, files):
    assert host.host_memory_size() == psutil.virtual_memory().total
    for name, content in {"own": own, **files}.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(content + "\n")
    assert memory.memory_size(jax.devices("cpu")[0]) == 300_000_000
    with pytest.raises(TooLargeError, match=r"Work needs about 320\.0 MB .* has 300\.0 MB\. Less"):
        host.require_host_memory(40_000_000, "Work", "Less")


def test_a_slurm_request_is_a_limit(machine, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # All of the node.
    assert host.host_memory_size() == psutil.virtual_memory().total
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert host.host_memory_size() == 400 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "256")
    assert host.host_memory_size() == 256 * 2**20


def test_the_host_and_the_device_are_judged_apart(machine, monkeypatch):
    cpu = jax.devices("cpu")[0]
    gpu = mock.Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": 8_000_000})
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else gpu])
    host.require_host_memory(2_000_000, "Work", "")
    with pytest.raises(TooLargeError, match=r"the GPU has 8\.0 MB"):
        memory.require_memory(2_000_000, "Work", "")
    for choice in (cpu, "cpu"):
        with jax.default_device(choice):
            memory.require_memory(2_000_000, "Work", "")
