"""Dask workers on this machine.

Dask's nannies would change the caller's environment, and have each worker run the user's script
again. Its `SubprocessCluster` would outlive a caller that is killed. So the scheduler is in this
process, and each worker is a `dask worker` command, which ends when its scheduler does.
"""

import os
import subprocess
import sys
from collections.abc import Collection
from uuid import uuid4

import numba

LOOPBACK = "127.0.0.1"
_SETTINGS = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "DASK_LOGGING__DISTRIBUTED": "critical",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


class LocalProcesses:
    """`count` workers of a `scheduler`, which divide this process's threads among them.

    They import `module` before they join, while the caller works on. Their files go to `folder`.
    """

    def __init__(self, count: int, scheduler: str, module: str, folder: str) -> None:
        self.count, self._processes = count, dict[str, subprocess.Popen[bytes]]()
        self._command = [
            *(sys.executable, "-P", "-m", "distributed.cli.dask_worker", scheduler),
            *("--no-nanny", "--nthreads=1", "--memory-limit=0", "--death-timeout=20"),
            *(f"--host={LOOPBACK}", "--no-dashboard", f"--dashboard-address={LOOPBACK}:0"),
            *(f"--preload={module}", f"--local-directory={folder}"),
        ]
        self._environment = os.environ | _SETTINGS
        self._environment["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
        self._environment["NUMBA_NUM_THREADS"] = str(
            max(1, numba.config.NUMBA_NUM_THREADS // count)
        )

    def replace(self, silent: Collection[str] = ()) -> None:
        """Start those that are missing, have died, or are named as `silent`."""
        for name, process in list(self._processes.items()):
            if name in silent or process.poll() is not None:
                self._end(name)
        for _ in range(self.count - len(self._processes)):
            name = f"local-{uuid4().hex}"
            self._processes[name] = subprocess.Popen(
                [*self._command, f"--name={name}"],
                env=self._environment,
                stdin=subprocess.DEVNULL,
                start_new_session=True,  # only the caller is to act on Ctrl-C
            )

    def _end(self, name: str) -> None:
        with self._processes.pop(name) as process:
            process.kill()

    def close(self) -> None:
        for name in list(self._processes):
            self._end(name)
