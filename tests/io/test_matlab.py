"""MATLAB files: other variables, other formats, containers and damage. The files are built here from the formats."""

import contextlib
import functools
import gzip
import itertools
import struct
import tracemalloc
import zlib
from typing import NamedTuple

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from helpers import small

import torchleo
from torchleo import InputError
from torchleo.io.matlab import hdf5, search, streams
from torchleo.io.matlab.files import open_mat
from torchleo.io.schema.arrays import NAMES
from torchleo.io.schema.contents import Contents

# In the variables of these tests a dict is a struct, a list is a cell array and a tuple of dicts is a struct array.


class Object(NamedTuple):
    name: str


class Raw(NamedTuple):
    """A v5 matrix whose class, dimensions and body need not agree."""

    kind: int
    shape: tuple
    body: bytes


def element(kind, content, order="<"):
    if 0 < len(content) <= 4:
        return struct.pack(order + "I", len(content) << 16 | kind) + content.ljust(4, b"\0")
    return struct.pack(order + "II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(value, name="", order="<"):
    part, inner = functools.partial(element, order=order), functools.partial(matrix, order=order)
    if value is None:
        return part(14, b"")
    if isinstance(value, Object) and value.name == "function_handle":
        value = Raw(16, (1, 1), inner({"function_handle": {"pilots": 1.0}}))
    if isinstance(value, Object):
        texts = b"".join(part(1, text.encode()) for text in (name, "MCOS", value.name))
        return part(14, part(6, struct.pack(order + "II", 17, 0)) + texts + inner(np.ones((6, 1))))
    if isinstance(value, Raw):
        kind, shape, body = value
    elif isinstance(value, str):
        kind, shape, body = 4, (1, len(value)), part(16, value.encode())
    elif isinstance(value, list):
        kind, shape, body = 1, (1, len(value)), b"".join(map(inner, value))
    elif isinstance(value, dict | tuple):
        elements = (value,) if isinstance(value, dict) else value
        body = part(5, struct.pack(order + "i", 32)) + part(
            1, b"".join(n.encode().ljust(32, b"\0") for n in elements[0])
        )
        kind, shape = 2, (1, len(elements))
        body += b"".join(inner(field) for one in elements for field in one.values())
    else:
        value = np.atleast_2d(value)
        halves = [value.real, value.imag] if np.iscomplexobj(value) else [value]
        kind, shape = 6 | 0x800 * (len(halves) - 1), value.shape
        body = b"".join(part(9, half.astype(order + "f8").tobytes("F")) for half in halves)
    header = part(6, struct.pack(order + "II", kind, 0)) + part(5, struct.pack(f"{order}{len(shape)}i", *shape))
    return part(14, header + part(1, name.encode()) + body)


def write_v5(path, variables, compressed=False, order="<"):
    """Like MATLAB's files with objects, it ends with a variable that has no name."""
    content = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(order + "HH", 0x100, 0x4D49)
    for name, value in {**variables, "": Raw(9, (1, 8), element(2, bytes(8), order))}.items():
        one = matrix(value, name, order)
        content += struct.pack(order + "II", 15, len(packed := zlib.compress(one))) + packed if compressed else one
    path.write_bytes(content)


def write_v73(path, variables):
    numbers = itertools.count()

    def references(values):
        return np.array([[put(file["#refs#"], str(next(numbers)), one).ref] for one in values], h5py.ref_dtype)

    def put(group, name, value):
        attributes = {}
        if value is None:
            kind, attributes, group[name] = "double", {"MATLAB_empty": 1}, np.zeros(2, "u8")
        elif isinstance(value, Object) and value.name == "function_handle":
            kind, attributes = value.name, {"MATLAB_object_decode": 1}
            put(group, name, {"pilots": 1.0})
        elif isinstance(value, Object):
            kind, attributes, group[name] = value.name, {"MATLAB_object_decode": 3}, np.ones((1, 6), "u4")
        elif isinstance(value, str):
            kind, group[name] = "char", np.array([[ord(letter)] for letter in value], "u2")
        elif isinstance(value, list):
            kind, group[name] = "cell", references(value)
        elif isinstance(value, dict):
            kind, fields = "struct", group.create_group(name)
            for field, one in value.items():
                put(fields, field, one)
        elif isinstance(value, tuple):
            kind, fields = "struct", group.create_group(name)
            for field in value[0]:
                fields[field] = references(one[field] for one in value)
        else:
            kind, value = (
                "double",
                np.ascontiguousarray(np.atleast_2d(value).T, complex if np.iscomplexobj(value) else float),
            )
            group[name] = value.view([("real", float), ("imag", float)]) if np.iscomplexobj(value) else value
        group[name].attrs.update({"MATLAB_class": np.bytes_(kind), **attributes})
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        put(file, "#subsystem#", {"MCOS": [{"pilots": 1.0}]})
        for name, value in variables.items():
            put(file, name, value)


WRITERS = {"v6": write_v5, "v7": functools.partial(write_v5, compressed=True), "v7.3": write_v73}
A, B = np.arange(6.0).reshape(2, 3), 1j - np.arange(6.0).reshape(2, 3)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "f.mat"


@pytest.fixture(params=WRITERS)
def saved(request, path):
    def save(variables):
        WRITERS[request.param](path, variables)
        return path

    return save


def read(path, names=NAMES):
    with contextlib.ExitStack() as stack:
        stored = open_mat(path, names, stack)
        arrays = {name: one.read(None, slice(None)) for name, one in stored.items()}
    assert {name: one.shape for name, one in arrays.items()} == {name: one.shape for name, one in stored.items()}
    return arrays


def assert_holds(path, expected):
    np.testing.assert_equal(read(path), {name: np.atleast_2d(values) for name, values in expected.items()})


@pytest.fixture(scope="module")
def street():
    """Three frames, as many as a vector has entries; the arrays that they share; and those of each frame."""
    frames, _ = torchleo.simulate(small("street-beam", {"radio.subcarriers": 8, "radio.symbols": 6}), 3, 60)
    setup, radio = frames.setup, frames.setup.numerology
    shared = {name: getattr(radio, name) for name in ("carrier_hz", "subcarrier_spacing_hz", "cp_fraction")}
    shared |= {"ris_shape": np.array(setup.ris_shape), "pilots": frames.pilots[0].numpy().T}
    vectors = ("ris_position", "ris_rotation", "sat_position", "sat_velocity")
    each = [
        {"samples": frames.samples[n].numpy().T, "ris_profile": setup.ris_profile[n].numpy().T}
        | {name: getattr(setup, name)[n].numpy() for name in vectors}
        for n in range(3)
    ]
    return frames, shared, each


def joined(each):
    return {name: np.stack([one[name] for one in each], -1) for name in each[0]}


ARRANGEMENTS = {
    "struct": lambda shared, each: {"data": shared | joined(each)},
    "nested": lambda shared, each: {"run": {"note": Object("string"), "radio": shared, "rx": {"all": joined(each)}}},
    "struct array": lambda shared, each: {"frames": tuple(shared | one for one in each)},
    "structs in a struct array": lambda shared, each: {"cfg": shared, "frames": tuple({"rx": one} for one in each)},
    "cells": lambda shared, each: shared | {name: [one[name] for one in each] for name in each[0]},
    "cells in a struct": lambda shared, each: {"s": shared | {name: [one[name] for one in each] for name in each[0]}},
    "cell of structs": lambda shared, each: shared | {"frames": each},
    "struct array called samples": lambda shared, each: shared | {"samples": tuple(each)},
}


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_frames_are_read_from_containers(arrangement, saved, street):
    frames, shared, each = street
    path = saved(ARRANGEMENTS[arrangement](shared, each))
    with contextlib.ExitStack() as stack:
        contents = Contents(path, open_mat(path, NAMES, stack), None, recorded=False)
        assert contents.rows == 3 and contents.constants["numerology"] == frames.setup.numerology
        for name in each[0]:
            expected = frames.samples if name == "samples" else getattr(frames.setup, name)
            np.testing.assert_equal(contents.values(name, contents.fields[name], slice(1, 3)), expected[1:].numpy())


def test_load_frames_reads_a_struct_array_beside_an_object(path, street):
    frames, shared, each = street
    write_v5(path, {"when": Object("datetime"), "cfg": shared, "frames": tuple(each)}, compressed=True)
    found = torchleo.load_frames(path)
    assert torch.equal(found.samples.to(torch.complex64), frames.samples)
    assert torch.equal(found.setup.sat_position, frames.setup.sat_position)


@pytest.mark.parametrize("compressed", [False, True])
def test_containers_that_scipy_writes_are_read(compressed, path):
    frames, cells = np.array([(A,), (B,)], [("Samples", object)]), np.empty((2, 1), object)
    cells[:, 0] = [A.astype("i2"), A > 2]
    others = {"m": scipy.sparse.eye(3), "o": scipy.io.matlab.MatlabObject(frames, "mine"), "none": {}}
    scipy.io.savemat(path, {"frames": frames, "s": {**others, "pilots": cells}}, do_compression=compressed)
    assert_holds(path, {"samples": np.dstack([A, B]), "pilots": np.dstack([A, A > 2])})


def test_a_big_endian_file_is_read(path):
    write_v5(path, {"t": Object("table"), "s": ({"pilots": A}, {"pilots": B}), "ici": 1.0}, order=">")
    assert_holds(path, {"pilots": np.dstack([A, B]), "ici": 1})


@pytest.mark.parametrize("kind", ["string", "datetime", "table", "containers.Map", "function_handle"])
def test_an_object_is_ignored_unless_it_stands_for_an_array(kind, saved):
    one = Object(kind)
    variables = {"a": one, "samples": B, "c": [one, one], "s": {"b": one, "e": None, "pilots": A}, "site": one}
    assert_holds(saved(variables), {"samples": B, "pilots": A})
    with pytest.raises(InputError, match=f"pilots is .*{kind.replace('_', ' ')}, and must be a full numeric array"):
        read(saved({"pilots": one}))


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"a": {"pilots": B}, "pilots": A, "z": {"pilots": B}}, A),
        ({"a": {"pilots": B}, "pilots": [A]}, A),
        ({"cfg": {"pilots": "qpsk", "site": "roof"}, "tx": {"PILOTS": A}}, A),
        ({"pilots": {"kind": "qpsk", "pilots": A}}, A),
        ({"pilots": [A[:1], A[1:].T]}, A.T[None]),
    ],
)
def test_the_plain_meaning_is_chosen(variables, expected, saved):
    assert_holds(saved(variables), {"pilots": expected})


def test_structs_beside_a_complete_set_of_variables_are_left_alone(saved, street):
    arrays = street[1] | joined(street[2])
    path = saved({"a": {"max_speed": 30.0, "ici": "on"}, **arrays, "b": {"max_speed": 2.0, "centre_hz": 1.0}})
    assert_holds(path, arrays)
    del arrays["samples"]
    assert_holds(saved({"b": {"centre_hz": 1.0}, **arrays}).rename(path.with_suffix(".geometry.mat")), arrays)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"a": {"pilots": A}, "b": {"c": {"pilots": A}}}, r"ambiguous whether a\.pilots or b\.c\.pilots .*-struct"),
        ({"a": {"Pilots": A, "pilots": B}}, r"ambiguous whether a\.Pilots or a\.pilots"),
        ({"a": ({"pilots": A},) * 2, "b": {"pilots": A}}, r"ambiguous whether a\(1\)\.pilots or b\.pilots"),
        ({"samples": [A, A.T]}, r"samples\{2\} is 3×2, but samples\{1\} is 2×3"),
        ({"samples": [A, None]}, r"samples\{2\} is empty"),
        ({"f": ({"samples": A}, {"samples": "lost"})}, r"f\(2\)\.samples is text"),
        ({"f": [{"samples": A}, {"samples": A, "ici": 1.0}]}, "element 1 of f has no ici"),
        ({"runs": ({"samples": [A, A]},) * 2}, "holds several frames, but each element of runs"),
        ({"samples": {"re": A, "im": A}}, "samples is a struct"),
        ({"cfg": {"phase_compensation": "on"}}, r"cfg\.phase_compensation is text"),
        ({"site": "roof", "sat_position_ecef": A}, "site is text"),
        ({"results": Object("table")}, "no array can be found, and results is an object of class table"),
        (functools.reduce(lambda inner, _: {"s": inner}, range(9), {"pilots": A}), "nested past the limit of 8"),
    ],
)
def test_what_has_no_plain_meaning_is_refused_with_its_place(variables, cause, saved):
    with pytest.raises(InputError, match=cause):
        read(saved(variables))


def test_a_grid_of_cells_has_no_order(path):
    write_v5(path, {"samples": Raw(1, (2, 2), 4 * matrix(A))})
    with pytest.raises(InputError, match="samples is 2×2, so the order of its frames is ambiguous"):
        read(path)


def test_a_frame_that_is_stored_as_real_is_complex_like_the_others(saved):
    with contextlib.ExitStack() as stack:
        stored = open_mat(saved({"samples": [B, A]}), NAMES, stack)["samples"]
        assert stored.read(2, slice(1, 2)).dtype == complex
        np.testing.assert_equal(stored.read(1, slice(1, 3)), np.dstack([B, A])[:, 1:3])


def write_octave_hdf5(path):
    with h5py.File(path, "w") as file:
        file["pilots/type"], file["pilots/value"] = np.bytes_("matrix"), A
        file["pilots"].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"# Created by Octave 9.2.0\n# name: ici\n# type: scalar\n1\n", "Octave's text format.*-v7"),
        (b"# my own header\r\n# name: ici\r\n# type: scalar\r\n1\r\n", "Octave's text format.*-v7"),
        (b"Octave-1-L\0\3\0\0\0ici", "Octave's binary format.*-v7"),
        (gzip.compress(b"# Created by Octave", mtime=0), "gzip.*-v7"),
        (write_octave_hdf5, "Octave's HDF5 format.*-v7"),
        (lambda path: scipy.io.savemat(path, {"pilots": B}, format="4"), "v4 format.*-v7"),
        (struct.pack(">5I2sd", 1000, 1, 1, 0, 2, b"x", 1), "v4 format.*-v7"),
        (b"   1.0000000e+00   2.0000000e+00\n" * 9, "-ascii.*-v7"),
        (b"PK\3\4", "zip archive"),
        (b"", "is empty"),
        (b"MATLAB 5.0 MAT-file", "cut short"),
        (bytes(range(256)), "no MATLAB file"),
    ],
)
def test_another_format_is_named(content, cause, path):
    content(path) if callable(content) else path.write_bytes(content)
    with pytest.raises(InputError, match=rf"f\.mat: the file .*{cause}"):
        torchleo.load_frames(path)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (Raw(6, (1, 1), element(0x39, bytes(8))), "not tagged as numbers"),
        (Raw(0x806, (1, 1), element(9, bytes(8)) + element(14, bytes(8))), "not tagged as numbers"),
        (Raw(6, (1, 1), element(9, bytes(16))), "larger than its shape"),
        (Raw(6, (1, 2), element(9, bytes(8))), "does not fit its shape"),
        (Raw(6, (2**14, 2**13), struct.pack("<II", 9, 2**30)), "larger than what holds it"),
        (Raw(6, (2**20, 2**20), b""), "past the limit of 2 GiB"),
        (Raw(6, (-1, 1), element(9, bytes(8))), "negative"),
        (Raw(1, (1, 2**31 - 1), matrix(A)), "damaged"),
        (Raw(2, (1, 1), element(5, bytes(4)) + element(1, b"pilots")), "do not fit their width"),
    ],
)
def test_damage_inside_a_container_is_a_message_and_takes_no_memory(bad, cause, compressed, path):
    write_v5(path, {"s": {"samples": [bad]}}, compressed)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_the_size_limit_counts_all_the_frames_of_a_v5_container(path):
    write_v5(path, {"samples": [Raw(6, (2**13, 2**13), b"")] * 5})
    with pytest.raises(InputError, match="past the limit of 2 GiB"):
        read(path)


def test_a_wrong_checksum_is_found_beyond_the_arrays_that_are_read(path):
    packed = bytearray(zlib.compress(matrix({"pilots": A, "log": np.zeros((1, 2**15))}, "s")))
    packed[-1] ^= 1
    write_v5(path, {})
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="incorrect data check"):
        read(path)


def test_a_compressed_struct_array_is_not_inflated_again_for_each_frame(path, monkeypatch):
    values, inflations, real = np.random.default_rng(0).normal(size=(7, 9, 60)), [], zlib.decompressobj
    write_v5(path, {"f": tuple({"samples": one, "ici": 1.0} for one in np.moveaxis(values, 2, 0))}, compressed=True)
    monkeypatch.setattr(streams, "_PIECE_BYTES", 61)
    monkeypatch.setattr(zlib, "decompressobj", lambda: inflations.append(1) or real())
    assert_holds(path, {"samples": values, "ici": np.ones((1, 1, 60))})
    assert len(inflations) < 10


def test_the_number_of_cells_is_limited_only_where_they_are_wanted(saved, monkeypatch):
    for module in (search, hdf5):
        monkeypatch.setattr(module, "MAX_MEMBERS", 10)
    assert_holds(saved({"log": [A] * 12, "rows": ({"x": A},) * 12, "pilots": A}), {"pilots": A})
    with pytest.raises(InputError, match=r"limit of \d+ fields and cells"):
        read(saved({"pilots": [A] * 12}))


@pytest.mark.parametrize("way", ["link", "soft link", "virtual", "external", "virtual cell"])
def test_nothing_outside_a_v73_file_is_read(way, path):
    other = path.with_name("other.h5")
    write_v73(other, {"pilots": A})
    layout = h5py.VirtualLayout((3, 2), float)
    layout[:] = h5py.VirtualSource(other, "pilots", (3, 2))
    with h5py.File(path, "w") as file:
        file["outside"], group = h5py.ExternalLink(other, "/"), file.create_group("s")
        if way == "link":
            group["pilots"] = h5py.ExternalLink(other, "pilots")
        elif way == "soft link":
            group["pilots"] = h5py.SoftLink("/outside/pilots")
        elif way == "virtual":
            group.create_virtual_dataset("pilots", layout)
        elif way == "external":
            group.create_dataset("pilots", (3, 2), float, external=[(other, 0, 48)])
        else:
            group["pilots"] = np.array([[file.create_virtual_dataset("cell", layout).ref]], h5py.ref_dtype)
    with pytest.raises(InputError, match=r"s\.pilots.* is a link to data that may lie outside"):
        read(path)


def test_a_v73_struct_that_holds_itself_is_read_once(path):
    write_v73(path, {"s": {"pilots": A}})
    with h5py.File(path, "r+") as file:
        file["s/again"], file["s/root"] = file["s"], file["/"]
    assert_holds(path, {"pilots": A})
