"""The entry points: open the arrays of a .mat file, or write one."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from pathlib import Path

from torchleo.io.matlab import hdf5, tags
from torchleo.io.matlab.formats import HEAD_BYTES, mat_version
from torchleo.io.matlab.search import find_arrays
from torchleo.io.matlab.values import Member
from torchleo.io.matlab.writing import write_v5, write_v73
from torchleo.io.stored import Named, Stored, reading


def open_mat(path: Path, names: Iterable[str], stack: contextlib.ExitStack) -> dict[str, Stored]:
    """Find the arrays called `names` (given in lower case, matched in any), and leave out those that the file lacks.

    An array may be a variable, a struct's field, or one matrix for each frame in a struct array or a cell array. It
    has the shape that MATLAB shows, with such frames along a third axis, and can be read until `stack` closes.
    """
    with reading("the file"):
        file = stack.enter_context(path.open("rb"))
        head = file.read(HEAD_BYTES)
    variables: Callable[[], Iterable[Member]]
    if mat_version(head) == "5":
        variables = functools.partial(tags.variables, file)
    else:
        variables = functools.partial(hdf5.variables, hdf5.open_file(path, stack))
    return find_arrays(variables, set(names), beside_recording=path.name.lower().endswith(".geometry.mat"))


def write_mat(path: Path, arrays: Iterable[Named], v73: bool) -> None:
    """Write as v7.3 or else as v5. Whole arrays already have MATLAB's shapes, and streamed ones the reverse."""
    (write_v73 if v73 else write_v5)(path, arrays)
