"""Which GPUs each process asks JAX for. JAX's start is mocked, so no socket is opened."""

import os
from unittest import mock

import jax
import pytest

from jsdssim.errors import InputError
from jsdssim.inference.sampling.schedule import Devices
from jsdssim.workflow import Cluster, gpus

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}


def asked_for(cluster, environment):
    """The visible GPUs that JAX is told to use, and whether it may reserve their memory."""
    with (
        mock.patch.dict(os.environ, environment, clear=True),
        mock.patch("jax.config.update"),
        mock.patch("jax.distributed.initialize") as initialize,
    ):
        (cluster or Cluster.find(None, None, None)).join()
        reserves = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") != "false"
    return initialize.call_args.kwargs["local_device_ids"], reserves


def srun(tasks, total, node, task, local):
    names = ("STEP_NODELIST", "STEP_TASKS_PER_NODE", "NTASKS", "NODEID", "PROCID", "LOCALID")
    values = ("localhost", tasks, total, node, task, local)
    return {f"SLURM_{name}": str(value) for name, value in zip(names, values, strict=True)}


SLURM = {
    "a task for each GPU": (srun("4(x2)", 8, 1, 6, 2) | FOUR, [2]),
    "a task for each node": (srun("1(x3)", 3, 2, 2, 0) | FOUR, [0, 1, 2, 3]),
    "the last node has fewer tasks": (srun("4(x2),2", 10, 2, 9, 1) | FOUR, [2, 3]),
    "--gpus-per-task=2": (
        srun("2", 2, 0, 1, 1) | {"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "2"},
        [0, 1],
    ),
    "--tres-bind": (
        srun("2", 2, 0, 1, 1)
        | {"CUDA_VISIBLE_DEVICES": "GPU-3f,GPU-9a", "SLURM_TRES_BIND": "gres/gpu:per_task:2"},
        [0, 1],
    ),
    "bound by the site's own script": (
        srun("8", 8, 0, 5, 5) | {"ROCR_VISIBLE_DEVICES": "5", "SLURM_GPUS_ON_NODE": "8"},
        [0],
    ),
    "--gpus-per-task=1 --gpu-bind=none": (
        srun("4", 4, 0, 3, 3) | FOUR | {"SLURM_GPUS_PER_TASK": "1", "SLURM_GPU_BIND": "none"},
        [3],
    ),
    "no GPU": (srun("4", 4, 0, 3, 3) | {"CUDA_VISIBLE_DEVICES": "NoDevFiles"}, []),
    "the user's own choice": (srun("4", 4, 0, 3, 3) | FOUR | {"JAX_LOCAL_DEVICE_IDS": "1"}, None),
}


@pytest.mark.parametrize(("environment", "expected"), SLURM.values(), ids=SLURM)
def test_under_slurm(environment, expected):
    assert asked_for(None, environment) == (expected, True)


def test_processes_on_one_machine_divide_its_gpus(tmp_path, monkeypatch):
    for name in ("nvidia0", "nvidia1", "nvidia2", "nvidiactl", "nvidia-uvm"):
        (tmp_path / name).touch()
    monkeypatch.setattr(gpus, "_DEVICE_FILES", tmp_path)

    def shares(count, environment):
        return [asked_for(Cluster(i, count, "127.0.0.1:7010"), environment) for i in range(count)]

    assert shares(2, {}) == [([0], True), ([1, 2], True)]
    assert shares(4, {}) == [([0], False), ([1], False), ([2], False), ([0], False)]
    assert [ids for ids, _ in shares(2, {"CUDA_VISIBLE_DEVICES": "2"})] == [[0], [0]]


def test_a_process_on_a_machine_of_its_own_takes_all_unless_a_launcher_says_otherwise():
    cluster = Cluster(5, 8, "first.invalid:7010")
    assert asked_for(cluster, FOUR)[0] == [0, 1, 2, 3]
    mpirun = {"OMPI_COMM_WORLD_LOCAL_RANK": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}
    assert asked_for(cluster, FOUR | mpirun)[0] == [2, 3]
    assert asked_for(cluster, FOUR | srun("4(x2)", 8, 1, 5, 1))[0] == [1]


def test_cpu_devices_can_be_chosen_on_a_host_with_a_gpu(monkeypatch):
    cpu, gpu = jax.devices("cpu")[0], mock.Mock(platform="gpu")
    listed = {"cpu": [cpu], "gpu": [gpu], None: [gpu]}
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: listed[backend])
    assert Devices.on(None).devices == (gpu,)
    assert Devices.on([cpu]).devices == (cpu,)
    with jax.default_device(cpu):
        assert Devices.on(None).devices == (cpu,)
    with pytest.raises(InputError, match="of one kind"):
        Devices.on([cpu, gpu])
