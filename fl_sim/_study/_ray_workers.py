"""Workers on a Ray cluster. A job takes its files along and brings its run back, so no disk is shared."""

import dataclasses
import logging
import socket
import tempfile
import threading
import warnings
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from fl_sim._base._errors import UserError
from fl_sim._base._needs_ray import require_ray
from fl_sim._settings._fleet import files_named_in, hardware_copy
from fl_sim._simulation._reprice import STAGING_PREFIX
from fl_sim._store._run_folder import LOCK, locked
from fl_sim._study._job import Job, OnProgress, Outcome, do_job
from strategies._internal import HardwareFile, built_in_name, input_bytes, quoted

Files = dict[str, bytes]

_INPUT_KEYS = ("fleet.file", "radio.trace")
_CONNECT_TIMEOUT_S = 10.0
_CANCEL_TIMEOUT_S = 3.0
_POLL_S = 0.5


def check_address(address: str) -> None:
    """Ray tries a dead address for many minutes, and takes some words as an order to start a cluster."""
    require_ray("--ray-address", "leave it out to use this machine's cores")
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port
        if not host or not port or parts.scheme not in ("", "ray"):
            raise ValueError
    except ValueError:
        raise UserError(
            f"--ray-address is {quoted(address)}. Give HOST:PORT as `ray start --head` prints it, or "
            "ray://HOST:PORT from outside the cluster."
        ) from None
    try:
        socket.create_connection((host, port), _CONNECT_TIMEOUT_S).close()
    except OSError as error:
        raise UserError(
            f"Nothing answers at {address}: {error.strerror or error}. Check that the Ray cluster is up."
        ) from None


class RayWorkers:
    """Each job is a task of one CPU. By default as many run at once as the cluster has CPUs."""

    def __init__(self, address: str, count: int | None) -> None:
        import ray

        try:
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
        except Exception as error:  # Ray raises many kinds
            raise UserError(f"Cannot join the Ray cluster at {address}: {error}") from None
        resources = ray.cluster_resources()  # type: ignore[no-untyped-call]
        self._has_gpus = bool(resources.get("GPU"))
        self.count = self.cores = count or int(resources.get("CPU", 0))
        if not self.count:
            ray.shutdown()
            raise UserError(f"The cluster at {address} has no CPUs. If it scales up on demand, give --jobs.")
        # A job that kills its worker would only kill the next one.
        self._task: Any = ray.remote(num_cpus=1, max_retries=0)(_do_with_files)
        self._is_stopped = threading.Event()

    def do(self, job: Job, on_progress: OnProgress) -> Outcome:
        import ray

        folder = Path(job.folder)
        try:
            travelling, files = _packed(job)
            needs_gpu = self._has_gpus and not job.source and job.settings["train.device"].startswith("cuda")
            task = self._task.options(num_gpus=int(needs_gpu)).remote(travelling, files)
            while not ray.wait([task], timeout=_POLL_S)[0]:
                if self._is_stopped.is_set():
                    # This lets the task clear its files away. Leaving the cluster then ends it for certain.
                    ray.cancel(task)
                    ray.wait([task], timeout=_CANCEL_TIMEOUT_S)
                    return Outcome("failed", "The sweep was stopped.")
            outcome, made = ray.get(task)
        except Exception as error:  # a lost worker, node or connection
            cause = str(error).strip().rpartition("\n")[2]
            return Outcome("failed", f"Its task failed on the cluster: {type(error).__name__}: {cause}")
        if made:
            _store(made, folder)
        assert isinstance(outcome, Outcome)
        return outcome

    def stop(self) -> None:
        self._is_stopped.set()

    def close(self) -> None:
        import ray

        ray.shutdown()


def _packed(job: Job) -> tuple[Job, Files]:
    """The job with paths relative to a folder that holds the files."""
    files, settings = {}, dict(job.settings)
    for key in _INPUT_KEYS:
        if settings[key]:
            files[key], settings[key] = input_bytes(settings[key]), key
    if job.settings["fleet.file"]:
        for name, path in files_named_in(Path(job.settings["fleet.file"])).items():
            files[hardware_copy(Path("fleet.file"), name).as_posix()] = path.read_bytes()
    if built_in_name(settings["fleet.hardware"]) is None:
        file = HardwareFile.named(settings["fleet.hardware"])
        files[f"fleet.hardware/{file.path.name}"] = file.path.read_bytes()
        settings["fleet.hardware"] = f"fleet.hardware/{file.path.name}{file.options}"
    for folder in map(Path, filter(None, (job.folder, job.source))):
        files |= {f"{folder.name}/{name}": content for name, content in _read(folder).items()}
    source = job.source and Path(job.source).name
    return dataclasses.replace(
        job, folder=Path(job.folder).name, settings=settings, source=source, threads=1
    ), files


def _do_with_files(job: Job, files: Files) -> tuple[Outcome, Files]:
    with tempfile.TemporaryDirectory(prefix="fl-sim-") as name:
        scratch = Path(name).resolve()
        _write(files, scratch)
        inputs = {key: str(scratch / key) for key in _INPUT_KEYS if job.settings[key]}
        if built_in_name(job.settings["fleet.hardware"]) is None:
            inputs["fleet.hardware"] = str(scratch / job.settings["fleet.hardware"])
        here = dataclasses.replace(
            job,
            folder=str(scratch / job.folder),
            source=job.source and str(scratch / job.source),
            settings=job.settings | inputs,
        )
        outcome = do_job(here, lambda rounds: None)
        error = outcome.error and outcome.error.replace(f"{scratch}/", "")
        return dataclasses.replace(outcome, error=error), _read(scratch / job.folder)


def _store(files: Files, folder: Path) -> None:
    """The folder appears whole or not at all. What it replaces is an earlier state of the same run."""
    with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=folder.parent) as staging:
        _write(files, Path(staging, "new"))
        if folder.exists():
            # Windows cannot rename a folder with an open file, so only check that nobody holds the lock.
            with locked(folder):
                pass
            folder.rename(Path(staging, "old"))
        Path(staging, "new").rename(folder)


def _read(folder: Path) -> Files:
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != LOCK)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _write(files: Files, folder: Path) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
