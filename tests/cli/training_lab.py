"""A folder with data and a small config, in which tests train as a user would."""

import contextlib
import json
import os
import shutil
import subprocess
import time

import numpy as np
import pytest
from safetensors.numpy import load_file

VOCAB = 67
CONTEXT = 16
SEQUENCES = 7  # Divides between no number of ranks from 2 to 4.

CONFIG = {
    "name": "lab",
    "model": {
        "vocab_size": VOCAB,
        "d_model": 22,
        "n_layers": 2,
        "ffn_width": 37,
        "layout": ["kda", "linsimp"],
        "kda": {"heads": 2, "head_dim": 8},
        "linsimp": {"heads": 1, "head_dim": 8, "features": 8, "window": 4},
        "attention": {"heads": 1, "head_dim": 8},
        "winsimp": {"heads": 1, "head_dim": 8, "key_window": 8, "anchor_window": 4},
    },
    "data": {"train": "train_*.bin", "val": "val_*.bin"},
    "train": {
        "context": CONTEXT,
        "batch_tokens": SEQUENCES * CONTEXT,
        "micro_batch": 2,
        "steps": 10,
        "device": "cpu",
        "precision": "fp32",
        "val_every": 4,
        "val_tokens": 5 * CONTEXT,
        "checkpoint_every": 3,
    },
    "optimizer": {"lr": 3e-3},
    "schedule": {"warmup": 0.2, "decay": 0.3},
}

ENDLESS = {"train.steps": 1_000_000, "train.checkpoint_every": 0, "train.val_every": 0}

ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # Open MPI 5's name.
}

needs_mpi = pytest.mark.skipif(shutil.which("mpirun") is None, reason="mpirun is not installed")


def write_shard(path, tokens):
    header = np.zeros(256, "<i4")
    header[:3] = 20240520, 1, len(tokens)
    path.write_bytes(header.tobytes() + np.asarray(tokens, "<u2").tobytes())


def learnable_tokens(count, seed):
    """Each token is one or two past the one before."""
    return np.random.default_rng(seed).integers(1, 3, count).cumsum() % VOCAB


def sets(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={json.dumps(value)}")]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


class Run:
    """A run folder. `result` is that of the command that last wrote to it."""

    def __init__(self, path, result=None):
        self.path = path
        self.result = result

    @property
    def metrics(self):
        file = self.path / "metrics.jsonl"
        return [json.loads(line) for line in file.read_text().split("\n")[:-1]] if file.exists() else []

    def column(self, key):
        return [line[key] for line in self.metrics if key in line]

    @property
    def checkpoints(self):
        return [int(path.name[5:]) for path in sorted(self.path.glob("checkpoints/step_*"))]

    def checkpoint(self, step=None):
        return self.path / "checkpoints" / f"step_{step or self.checkpoints[-1]:08}"

    def weights(self, step=None):
        return load_file(self.checkpoint(step) / "model.safetensors")

    @property
    def bits(self):
        """Everything that must repeat exactly."""
        lines = [{key: value for key, value in line.items() if key != "tokens_per_second"} for line in self.metrics]
        return lines, [(self.checkpoint() / f"{name}.safetensors").read_bytes() for name in ("model", "optimizer")]

    @property
    def files(self):
        return {path: path.read_bytes() for path in self.path.rglob("*") if path.is_file()}


class Lab:
    def __init__(self, trainer, folder):
        self.trainer = trainer
        self.folder = folder
        folder.mkdir(exist_ok=True)
        write_shard(folder / "train_0.bin", learnable_tokens(3000, 0))
        write_shard(folder / "train_1.bin", learnable_tokens(3001, 1))
        write_shard(folder / "val_0.bin", learnable_tokens(200, 2))
        (folder / "lab.json").write_text(json.dumps(CONFIG))

    def arguments(self, out, settings=None, *flags):
        return ["--config", "lab.json", "--out", out, *sets(settings or {}), *map(str, flags)]

    def train(self, out, settings=None, *flags, ranks=0, code=0, env=None, **options):
        program = self.trainer.under("mpirun", "-n", ranks) if ranks else self.trainer
        arguments = self.arguments(out, settings, *flags)
        result = program(*arguments, code=code, cwd=self.folder, env=ENVIRONMENT | (env or {}), **options)
        return Run(self.folder / out, result)

    def refusal(self, out, settings=None, *flags, **options):
        return self.train(out, settings, *flags, code=2, **options).result.stderr

    @contextlib.contextmanager
    def running(self, out, settings, *flags, ranks=0):
        """Yields the process once it has taken a step. Each rank's process id is in the file `pid.RANK`."""
        note_pid = ["sh", "-c", 'echo $$ > "pid.$OMPI_COMM_WORLD_RANK" && exec "$@"', "sh"]
        launcher = ["mpirun", "-n", str(ranks), *note_pid] if ranks else []
        run = Run(self.folder / out)
        with subprocess.Popen(
            [*launcher, *self.trainer.command, *self.arguments(out, settings, *flags)],
            cwd=self.folder,
            env=os.environ | ENVIRONMENT,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                wait_until(lambda: run.metrics or process.poll() is not None)
                assert process.poll() is None, process.stderr.read()
                yield process
            finally:
                process.terminate() if ranks else process.kill()

    def pid_of_rank(self, rank):
        return int((self.folder / f"pid.{rank}").read_text())


def second_rank_in(lab, out, settings=None, *variables):
    """What to add to an mpirun command for one more rank, in the folder of `lab`."""
    return [":", "-n", 1, "--wdir", lab.folder, "env", *variables, *lab.trainer.command, *lab.arguments(out, settings)]
