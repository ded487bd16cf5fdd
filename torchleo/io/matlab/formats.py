"""Telling a file's format from its first bytes. MATLAB and Octave write many formats under the name .mat."""

import re
import struct
from typing import Literal

from torchleo.core.errors import InputError

HEAD_BYTES = 4096
V5_HEADER_BYTES = 128
V73_HEADER_BYTES = 512
SAVE_AGAIN = "load it and save it again with save('-v7', 'name.mat')"
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_OTHER_MARKS = {
    b"Octave-1-": f"is in Octave's binary format; {SAVE_AGAIN}",
    b"\x1f\x8b": f"is compressed with gzip, as by Octave's save -zip; unpack it, or {SAVE_AGAIN}",
    b"PK\x03\x04": "is a zip archive; unpack it, or end its name in .npz if NumPy wrote it",
    b"\x93NUMPY": "is one array in NumPy's .npy format; save all the arrays with numpy.savez",
}


def mat_version(head: bytes) -> Literal["5", "7.3"]:
    """The version of the file that starts with `head`. Any other format is refused, with its name and a remedy."""
    if head.startswith((_HDF5_MARK, b"MATLAB 7.3")) or head.startswith(_HDF5_MARK, V73_HEADER_BYTES):
        return "7.3"
    # The header ends with the version's major number, 1, and two letters that give the byte order.
    if re.fullmatch(rb".\x01IM|\x01.MI", head[V5_HEADER_BYTES - 4 : V5_HEADER_BYTES], re.DOTALL):
        return "5"
    raise InputError(f"the file {_what_it_is(head)}")


def _what_it_is(head: bytes) -> str:
    if not head:
        return "is empty"
    if head.startswith(b"MATLAB 5.0"):
        return "is damaged or cut short within its header"
    for mark, description in _OTHER_MARKS.items():
        if head.startswith(mark):
            return description
    if re.search(rb"^[#%] (Created by Octave|name: )", head, re.MULTILINE):
        return f"is in Octave's text format; {SAVE_AGAIN}"
    if _is_v4(head):
        return f"is in MATLAB's v4 format; {SAVE_AGAIN}"
    if not re.search(rb"[\x00-\x08\x0e-\x1f]", head):
        return (
            "is plain text, such as save -ascii writes, which names no arrays; save them with save('-v7', 'name.mat')"
        )
    return "is damaged, or is no MATLAB file: it has neither the header of v5 nor that of v7.3"


def _is_v4(head: bytes) -> bool:
    """A v4 file has no mark. It starts with a type code, rows, columns, a complex flag and the length of a name."""
    if len(head) < 20:
        return False
    headers = (struct.unpack_from(order + "5I", head) for order in "<>")
    return any(code < 5000 and is_complex < 2 and 0 < length < 256 for code, _, _, is_complex, length in headers)
