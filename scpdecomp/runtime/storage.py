"""The file format of checkpoints and saved results.

A file is an uncompressed zip archive, which `numpy.load` opens too. ``tree.json`` has the version and the content, in
which an array is a reference into ``f.npy``, ``i.npy`` or ``b.npy``. Nothing in it is run as code. A record of the
library's is stored by its tag and its fields' names: see `records`.
"""

import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.errors import ModelError
from scpdecomp.runtime import ranks, records
from scpdecomp.runtime.upgrades import UPGRADES

VERSION = 2
_POOLS = {"f": "<f8", "i": "<i8", "b": "|b1"}


def checked_path(path: Any, name: str) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ModelError(f"{name} must be a file's path, not {path!r}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


class _Packer:
    def __init__(self) -> None:
        self.pools: dict[str, list[Array]] = {kind: [] for kind in _POOLS}
        self._sizes = dict.fromkeys(_POOLS, 0)

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            pool, first = value.dtype.kind, self._sizes[value.dtype.kind]
            self.pools[pool].append(value.ravel())
            self._sizes[pool] += value.size
            return {"array": [pool, first, *value.shape]}
        if kind is list:
            return [self(item) for item in value]
        if kind is tuple:
            return {"tuple": [self(item) for item in value]}
        if kind is dict:
            return {"dict": {key: self(item) for key, item in value.items()}}
        tag, parts = records.taken_apart(value)
        return {"record": [tag, parts if isinstance(parts, str) else {key: self(item) for key, item in parts.items()}]}


def _unpacked(tree: Any, pools: dict[str, Array]) -> Any:
    if not isinstance(tree, dict):
        return [_unpacked(item, pools) for item in tree] if isinstance(tree, list) else tree
    ((tag, content),) = tree.items()
    if tag == "array":
        pool, first, *shape = content
        return pools[pool][first : first + math.prod(shape)].reshape(shape)
    if tag == "tuple":
        return tuple(_unpacked(item, pools) for item in content)
    if tag == "dict":
        return {key: _unpacked(item, pools) for key, item in content.items()}
    name, parts = content
    if not isinstance(parts, str):
        parts = {key: _unpacked(item, pools) for key, item in parts.items()}
    return records.rebuilt(name, parts)


def write(path: Path, content: dict[str, Any]) -> None:
    """Replace the file in one step, or raise `OSError` and leave it as it was."""
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not an ordinary file")
    packer, partial = _Packer(), path.with_name(f"{path.name}.{ranks.rank()}.partial")
    tree = json.dumps({"format": "scpdecomp", "version": VERSION, "content": packer(content)}, separators=(",", ":"))
    try:
        with open(partial, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo("tree.json"), tree)
                for pool, dtype in _POOLS.items():
                    with archive.open(f"{pool}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, join(packer.pools[pool], dtype), version=(1, 0))
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        if partial.is_file():
            partial.unlink()


def _member(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    info = archive.getinfo(name)
    if info.compress_type != zipfile.ZIP_STORED or max(info.file_size, info.compress_size) > most:
        raise ValueError(f"{name} has the wrong size")
    return archive.read(info)


def _pool(data: bytes, dtype: str) -> Array:
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    if np.lib.format.read_array_header_1_0(stream)[2] != np.dtype(dtype):
        raise ValueError("an array has the wrong type")
    return np.frombuffer(data, dtype, offset=stream.tell()).copy()


def damaged(path: Path, error: BaseException) -> ModelError:
    return ModelError(f"{path} is damaged, or is not a file of scpdecomp ({type(error).__name__}: {str(error)[:100]}).")


def read(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            archive = zipfile.ZipFile(file)
            top = json.loads(_member(archive, "tree.json", size))
            version = top["version"]
            if top["format"] != "scpdecomp" or type(version) is not int or version < 1:
                raise ValueError("it has another format")
            if version <= VERSION:
                tree, pools = top["content"], {k: _pool(_member(archive, f"{k}.npy", size), _POOLS[k]) for k in _POOLS}
                for older in range(version, VERSION):
                    tree = UPGRADES[older](tree)
                return dict(_unpacked(tree, pools))
        except Exception as error:
            raise damaged(path, error) from error
    raise ModelError(f"{path} has format {version}, and this scpdecomp reads up to {VERSION}. Install a newer one.")
