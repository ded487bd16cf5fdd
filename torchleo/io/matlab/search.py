"""Finding the wanted arrays in a file: among its variables first, and then inside its structs and cell arrays."""

import math
from collections.abc import Callable, Iterable, Sequence, Set
from typing import NamedTuple

from torchleo.core.errors import InputError
from torchleo.io.matlab.stacking import as_stored, stacked
from torchleo.io.matlab.values import (
    MAX_MEMBERS,
    TOO_MANY_MEMBERS,
    Container,
    Member,
    Numbers,
    Other,
    Value,
    printable,
)
from torchleo.io.required import is_unused, missing_arrays
from torchleo.io.stored import Stored, reading

_MAX_DEPTH = 8


class _Match(NamedTuple):
    """Something that has a wanted name. Its problem is raised only if it is chosen, since another may win over it."""

    place: str
    """Where it is, as one would write in MATLAB: `data.frames(2).samples`."""
    numbers: Numbers | None
    problem: str = ""
    """Why `numbers` is None."""
    is_unrelated: bool = False
    """Whether it holds no numbers at all, like a setting `pilots = 'qpsk'`."""
    is_variable: bool = False
    """Whether the name is that of a top-level variable, and not of a field."""


_Matches = dict[str, list[_Match]]


def find_arrays(
    variables: Callable[[], Iterable[Member]], names: Set[str], beside_recording: bool
) -> dict[str, Stored]:
    """Those of `names` that a file holds. `variables` lists the file's variables, and is called twice."""
    with reading("the file"):
        named = (one for one in variables() if one.name.lower() in names)
        plain = {one.name.lower() for one in named if isinstance(one.open(), Numbers)}
        # Beside a complete set of plain variables, a struct is the user's own, whatever its fields are called.
        enough = plain >= names or not missing_arrays(plain, beside_recording)
        search = _Search(names)
        matches = search.among((one for one in variables() if not enough or one.name.lower() in names), "", 0)
    if search.closed and not matches:
        raise InputError(f"no array can be found, and {search.closed}; save the arrays as variables or in a struct")
    arrays = {}
    for name, candidates in matches.items():
        match = _choose(candidates)
        if match.numbers is not None:
            arrays[name] = as_stored(match.numbers)
        elif not is_unused(name, matches.keys()):
            raise InputError(match.problem)
    return arrays


class _Search:
    """One walk through a file's containers, which reads shapes but no numbers."""

    def __init__(self, names: Set[str]) -> None:
        self._names, self._seen = names, 0
        self.closed = ""
        """Describes the first value that might hold arrays but could not be looked into."""

    def among(self, members: Iterable[Member], prefix: str, depth: int, cell_name: str = "") -> _Matches:
        """The matches in and under these members. A cell goes by `cell_name`, the name of its cell array."""
        matches: _Matches = {}
        for member in members:
            self._seen += 1
            if self._seen > MAX_MEMBERS:
                raise InputError(TOO_MANY_MEMBERS)
            name, place = member.name.lower() or cell_name, prefix + printable(member.name)
            for key, found in self._within(member.open(), name, place, depth).items():
                if depth == 0 and key == name:
                    # In `samples(2).samples` the name is a field's, though a variable has it too.
                    found = [one._replace(is_variable="." not in one.place) for one in found]
                matches.setdefault(key, []).extend(found)
        return matches

    def _within(self, value: Value, name: str, place: str, depth: int) -> _Matches:
        """The matches that one value gives: itself if `name` is wanted, or what it contains."""
        if isinstance(value, Container):
            if depth == _MAX_DEPTH:
                value = Other(f"nested past the limit of {_MAX_DEPTH} levels", may_hold_arrays=True)
            elif matches := self._contained(value, name, place, depth + 1):
                return matches
            else:
                value = Other("an empty cell array" if value.is_cell else "a struct")
        elif isinstance(value, Numbers) and depth and 0 in value.shape:
            value = Other("empty")
        if isinstance(value, Numbers):
            return {name: [_Match(place, value)]} if name in self._names else {}
        if value.may_hold_arrays and not self.closed:
            self.closed = f"{place} is {value.description}, which is not looked into"
        if name not in self._names:
            return {}
        problem = f"{place} is {value.description}, and must be a full numeric array"
        return {name: [_Match(place, None, problem, is_unrelated=True)]}

    def _contained(self, container: Container, name: str, place: str, depth: int) -> _Matches:
        """The matches inside a container. Where it has several elements, each is taken to be a frame."""
        several = math.prod(container.shape) > 1
        elements: list[_Matches] = []
        for number, members in enumerate(container.elements(), 1):
            if container.is_cell:
                matches = self.among(members, f"{place}{{{number}}}", depth, name)
            else:
                matches = self.among(members, f"{place}({number})." if several else f"{place}.", depth)
            # If the first element has nothing for us, the container is unrelated, and may be large.
            if not matches and not elements:
                return {}
            elements.append(matches)
        if len(elements) < 2:
            return elements[0] if elements else {}
        keys = dict.fromkeys(key for matches in elements for key in matches)
        return {key: [_as_frames(key, elements, container.shape, place)] for key in keys}


def _choose(candidates: Sequence[_Match]) -> _Match:
    """The one match that counts, of all that have one name; or a match whose problem is that they are several."""
    if variables := [one for one in candidates if one.is_variable]:
        return variables[-1]
    first, *others = [one for one in candidates if not one.is_unrelated] or candidates[:1]
    if not others:
        return first
    problem = (
        f"it is ambiguous whether {first.place} or {others[0].place} is meant; remove one, or save the right one as "
        "a variable of its own, as save(file, '-struct', 'name') does for each field of a struct"
    )
    return _Match(first.place, None, problem)


def _as_frames(name: str, elements: Sequence[_Matches], shape: tuple[int, ...], place: str) -> _Match:
    """Join the matches of `name` in all the elements of the container at `place`, which has this shape."""
    found = [_choose(matches[name]) for matches in elements if name in matches]
    first = found[0]
    if all(one.is_unrelated for one in found):
        return first
    if len(found) < len(elements):
        lacking = next(number for number, matches in enumerate(elements, 1) if name not in matches)
        return _Match(first.place, None, f"element {lacking} of {place} has no {name}, though {first.place} exists")
    if max(shape) != len(elements):
        problem = f"{place} is {_size(shape)}, so the order of its frames is ambiguous; make it one row or one column"
        return _Match(first.place, None, problem)
    frames: list[Numbers] = []
    for one in found:
        if one.numbers is None:
            return _Match(first.place, None, one.problem)
        frames.append(one.numbers)
        size = one.numbers.shape
        if math.prod(size[2:]) > 1:
            problem = f"{one.place} holds several frames, but each element of {place} must be one frame"
            return _Match(first.place, None, problem)
        if _long_axes(size) != _long_axes(frames[0].shape):
            problem = f"{one.place} is {_size(size)}, but {first.place} is {_size(frames[0].shape)}"
            return _Match(first.place, None, f"{problem}; all frames must have the same size")
    return _Match(first.place, stacked(frames))


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _size(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))
