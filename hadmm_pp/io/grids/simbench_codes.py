"""SimBench's grids by code. Parsing one takes seconds, so the last few are kept on disk."""

import hashlib
import os
import pickle
import warnings
from contextlib import suppress
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from pandapower import pandapowerNet

from hadmm_pp.io.folders import write_new_file
from hadmm_pp.model.errors import InputError, did_you_mean

_MOST_KEPT = 8


def load_simbench(name: str) -> pandapowerNet:
    if find_spec("simbench") is None:
        raise InputError(
            f"{name} is a SimBench grid, which needs the simbench package: pip install simbench"
        )
    versions = [version(package) for package in ("simbench", "pandapower", "pandas", "numpy")]
    key = hashlib.sha256(repr((name.lower(), versions)).encode()).hexdigest()[:32]
    if (folder := _cache_folder()) is None:
        return _parsed(name)
    path = folder / f"{key}.pickle"
    with suppress(Exception):  # whatever is wrong with a kept grid, parsing it again mends it
        net = pandapowerNet(pickle.loads(path.read_bytes()))
        path.touch()
        return net
    net = _parsed(name)
    with suppress(OSError, InputError):
        _keep(net, path)
    return net


def _cache_folder() -> Path | None:
    """The cache, or None if other users can write to it: reading a pickle can run code."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("HADMM_PP_CACHE_DIR") or Path(home, "hadmm_pp"), "simbench")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def _keep(net: pandapowerNet, path: Path) -> None:
    def write(draft: Path) -> None:
        draft.touch(0o600)
        draft.write_bytes(pickle.dumps(dict(net), pickle.HIGHEST_PROTOCOL))

    write_new_file(path, write)
    for old in sorted(path.parent.glob("*.pickle"), key=os.path.getmtime)[:-_MOST_KEPT]:
        old.unlink()


def _parsed(name: str) -> pandapowerNet:
    import simbench

    codes = {code.lower(): code for code in simbench.collect_all_simbench_codes()}
    if name.lower() not in codes:
        raise InputError(f"{name} is no SimBench code{did_you_mean(name, list(codes.values()))}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        net = simbench.get_simbench_net(codes[name.lower()])
    net["name"] = codes[name.lower()]
    return net
