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
from typing import Any, BinaryIO

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.errors import ModelError
from scpdecomp.runtime import launcher, records
from scpdecomp.runtime.upgrades import UPGRADES

FilePath = str | os.PathLike[str]

VERSION = 2
# All arrays of one NumPy kind are stored end to end, as one pool with this dtype.
_POOL_DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}
# A message quotes this many characters of an error, since that may hold much of a damaged file.
_QUOTED_CHARACTERS = 100


def checked_path(path: object, name: str) -> Path:
    """Return the absolute path that the user gave as the argument `name`."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ModelError(f"{name} must be a file's path, not {path!r}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


class _Packer:
    """Turns content into a tree that JSON can hold, and collects its arrays in `pools`."""

    def __init__(self) -> None:
        self.pools: dict[str, list[Array]] = {pool: [] for pool in _POOL_DTYPES}
        self._sizes = dict.fromkeys(_POOL_DTYPES, 0)

    def pack(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            return {"array": self._add_to_pool(value)}
        if kind is list:
            return [self.pack(item) for item in value]
        if kind is tuple:
            return {"tuple": [self.pack(item) for item in value]}
        if kind is dict:
            return {"dict": {key: self.pack(item) for key, item in value.items()}}
        tag, parts = records.taken_apart(value)
        if not isinstance(parts, str):
            parts = {key: self.pack(item) for key, item in parts.items()}
        return {"record": [tag, parts]}

    def _add_to_pool(self, array: Array) -> list[str | int]:
        """Return the array's reference: its pool, its first entry there, and its shape."""
        pool = array.dtype.kind
        first = self._sizes[pool]
        self.pools[pool].append(array.ravel())
        self._sizes[pool] += array.size
        return [pool, first, *array.shape]


def _unpacked(tree: Any, pools: dict[str, Array]) -> Any:
    """Undo `_Packer.pack`."""
    if isinstance(tree, list):
        return [_unpacked(item, pools) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((form, content),) = tree.items()
    if form == "array":
        pool, first, *shape = content
        return pools[pool][first : first + math.prod(shape)].reshape(shape)
    if form == "tuple":
        return tuple(_unpacked(item, pools) for item in content)
    if form == "dict":
        return {key: _unpacked(item, pools) for key, item in content.items()}
    tag, parts = content
    if not isinstance(parts, str):
        parts = {key: _unpacked(item, pools) for key, item in parts.items()}
    return records.rebuilt(tag, parts)


def write(path: Path, content: dict[str, Any]) -> None:
    """Replace the file in one step, or raise `OSError` and leave it as it was."""
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not an ordinary file")
    packer = _Packer()
    document = {"format": "scpdecomp", "version": VERSION, "content": packer.pack(content)}
    text = json.dumps(document, separators=(",", ":"))
    partial = path.with_name(f"{path.name}.{launcher.rank()}.partial")
    try:
        with open(partial, "wb") as file:
            _write_archive(file, text, packer.pools)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        if partial.is_file():
            partial.unlink()


def _write_archive(file: BinaryIO, text: str, pools: dict[str, list[Array]]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("tree.json"), text)
        for pool, dtype in _POOL_DTYPES.items():
            with archive.open(f"{pool}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, join(pools[pool], dtype), version=(1, 0))


def _read_member(archive: zipfile.ZipFile, name: str, file_size: int) -> bytes:
    """Return a member's bytes. One that claims to be larger than the file is refused before it takes any memory."""
    info = archive.getinfo(name)
    if info.compress_type != zipfile.ZIP_STORED or max(info.file_size, info.compress_size) > file_size:
        raise ValueError(f"{name} has the wrong size")
    return archive.read(info)


def _read_pool(archive: zipfile.ZipFile, pool: str, file_size: int) -> Array:
    data = _read_member(archive, f"{pool}.npy", file_size)
    dtype = _POOL_DTYPES[pool]
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    _, _, stored_dtype = np.lib.format.read_array_header_1_0(stream)
    if stored_dtype != np.dtype(dtype):
        raise ValueError("an array has the wrong type")
    return np.frombuffer(data, dtype, offset=stream.tell()).copy()


def damaged(path: Path, error: BaseException) -> ModelError:
    """Return the error for a file whose content has caused this one."""
    cause = f"{type(error).__name__}: {str(error)[:_QUOTED_CHARACTERS]}"
    return ModelError(f"{path} is damaged, or is not a file of scpdecomp ({cause}).")


def read(path: Path) -> dict[str, Any]:
    """Return a file's content, brought up to the present format."""
    with open(path, "rb") as file:
        file_size = os.fstat(file.fileno()).st_size
        try:
            archive = zipfile.ZipFile(file)
            document = json.loads(_read_member(archive, "tree.json", file_size))
            version = document["version"]
            if document["format"] != "scpdecomp" or type(version) is not int or version < 1:
                raise ValueError("it has another format")
            if version <= VERSION:
                tree = document["content"]
                pools = {pool: _read_pool(archive, pool, file_size) for pool in _POOL_DTYPES}
                for older in range(version, VERSION):
                    tree = UPGRADES[older](tree)
                return dict(_unpacked(tree, pools))
        except Exception as error:
            raise damaged(path, error) from error
    raise ModelError(f"{path} has format {version}, and this scpdecomp reads up to {VERSION}. Install a newer one.")
