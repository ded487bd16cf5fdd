"""The variables of a v7.3 .mat file, which is an HDF5 file, through h5py.

An array is a dataset with its axes reversed, and a struct is a group. A cell array is a dataset of references to its
cells. A struct array is a group with such a dataset for each field. The attribute MATLAB_class tells them apart.
Nothing outside the file is ever opened: links, virtual datasets and external storage are described but not followed.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchleo.core.errors import InputError
from torchleo.io.matlab.formats import SAVE_AGAIN
from torchleo.io.matlab.values import (
    EMPTY,
    MAX_MEMBERS,
    TOO_MANY_MEMBERS,
    Container,
    Member,
    Numbers,
    Other,
    Value,
    an_object,
)
from torchleo.io.stored import MAX_READ_BYTES, optional_module, reading

_ELSEWHERE = Other("a link to data that may lie outside the file")
_UNSIGNED_CLASSES = ("", "double", "single", "logical", "uint8", "uint16", "uint32", "uint64")


def open_file(path: Path, stack: contextlib.ExitStack) -> Any:
    """Open the file with h5py until `stack` closes. Octave's own kind of HDF5 file is refused."""
    h5py = _h5py()
    with reading("the file"):
        file = stack.enter_context(h5py.File(path, "r"))
        # Octave writes every variable as a group that has its type and its value, so the first one tells.
        first = next((_child(file, name) for name in _names(file)), None)
        if isinstance(first, h5py.Group) and "OCTAVE_NEW_FORMAT" in first.attrs:
            raise InputError(f"is in Octave's HDF5 format, which is not MATLAB's v7.3; {SAVE_AGAIN}")
    return file


def variables(file: Any) -> list[Member]:
    """List the variables of an open file, without opening any."""
    # MATLAB keeps the contents of cells in #refs#, and those of objects in #subsystem#.
    return _members(file, [name for name in _names(file) if not name.startswith("#")], (file.id,))


def _h5py() -> Any:
    return optional_module("h5py", "matlab")


def _names(group: Any) -> list[str]:
    return [name for name in group if isinstance(name, str)]


def _child(group: Any, name: str) -> Any:
    """The group's member of this name, or None if it is a link. Even a soft link can lead on to another file."""
    return group[name] if isinstance(group.get(name, getlink=True), _h5py().HardLink) else None


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def _value(fetch: Callable[[], Any], parents: tuple[Any, ...]) -> Value:
    """Describe the group or dataset that `fetch` opens. `parents` identifies the containers that it lies in."""
    node = fetch()
    if node is None:
        return _ELSEWHERE
    if node.id in parents:
        return Other("a container that holds itself")
    if isinstance(node, _h5py().Group):
        return _group_value(node, (*parents, node.id))
    if unreadable := _unreadable(node):
        return unreadable
    kind = _class_of(node)
    if kind == "char":
        return Other("text")
    # An object is stored as a few unsigned integers that point into #subsystem#.
    if "MATLAB_object_decode" in node.attrs or (node.dtype.kind == "u" and kind not in _UNSIGNED_CLASSES):
        return an_object(kind)
    if _holds_references(node):
        return Container(node.shape[::-1], True, functools.partial(_referenced, {"": node}, (*parents, node.id)))
    if node.dtype.kind not in "biufc" and not _is_complex_pair(node.dtype):
        return Other("something other than numbers")
    # Each read opens the dataset anew, since thousands of open ones would take much memory.
    load = functools.partial(_load, fetch)
    return Numbers(node.shape[::-1], node.dtype.kind in "cV", functools.partial(load, None, slice(None)), load)


def _unreadable(node: Any) -> Other | None:
    """Why the entries of this node must not be read, if there is a reason."""
    if not isinstance(node, _h5py().Dataset):
        return Other("something other than numbers")
    if node.is_virtual or node.external:
        return _ELSEWHERE
    # The entries of an empty array are its dimensions.
    if node.shape is None or node.attrs.get("MATLAB_empty"):
        return EMPTY
    if math.prod(node.chunks or ()) * node.dtype.itemsize > MAX_READ_BYTES:
        return Other(f"stored in chunks past the limit of {MAX_READ_BYTES // 2**30} GiB")
    return None


def _group_value(group: Any, parents: tuple[Any, ...]) -> Value:
    if "MATLAB_sparse" in group.attrs:
        return Other("sparse")
    kind = _class_of(group)
    if kind not in ("", "struct"):
        return Other("a function handle") if kind == "function_handle" else an_object(kind)
    names = _names(group)
    if not names or not all(_is_field_of_an_array(_child(group, name)) for name in names):
        return Container((1, 1), False, lambda: iter([_members(group, names, parents)]))
    tables = {name: group[name] for name in names}
    return Container(tables[names[0]].shape[::-1], False, functools.partial(_referenced, tables, parents))


def _is_field_of_an_array(node: Any) -> bool:
    """A field of a struct array holds references like a cell array, but has no class of its own."""
    return node is not None and not _unreadable(node) and _holds_references(node) and not _class_of(node)


def _holds_references(dataset: Any) -> bool:
    return _h5py().check_ref_dtype(dataset.dtype) is _h5py().Reference


def _is_complex_pair(dtype: np.dtype) -> bool:
    return dtype.names == ("real", "imag") and all(dtype[part].kind in "iuf" for part in ("real", "imag"))


def _members(group: Any, names: list[str], parents: tuple[Any, ...]) -> list[Member]:
    return [Member(name, functools.partial(_value, functools.partial(_child, group, name), parents)) for name in names]


def _referenced(tables: dict[str, Any], parents: tuple[Any, ...]) -> Iterator[list[Member]]:
    """The elements of a struct array, from a dataset of references for each field; or of a cell array, from one."""
    first = next(iter(tables.values()))
    if any(table.shape != first.shape for table in tables.values()):
        raise ValueError("the fields of a struct array differ in their number of elements")
    file, count = first.file, math.prod(first.shape)

    def member(name: str, reference: Any) -> Member:
        return Member(name, lambda: _value(lambda: file[reference], parents) if reference else EMPTY)

    # The first element comes before the limit, since the search leaves an unrelated container of any size after it.
    if count:
        yield [member(name, table[(0,) * table.ndim]) for name, table in tables.items()]
    if count * len(tables) > MAX_MEMBERS:
        raise InputError(TOO_MANY_MEMBERS)
    references = {name: np.ravel(table[()]) for name, table in tables.items()}
    for element in range(1, count):
        yield [member(name, references[name][element]) for name in tables]


def _load(fetch: Callable[[], Any], axis: int | None, part: slice) -> np.ndarray:
    """Read a range along one of MATLAB's axes, or everything if `axis` is None."""
    dataset = fetch()
    values = np.asarray(dataset[() if axis is None else (slice(None),) * (dataset.ndim - 1 - axis) + (part,)])
    return (values["real"] + 1j * values["imag"] if values.dtype.names else values).T
