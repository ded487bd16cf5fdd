"""The files of a SigMF recording: its metadata, its captures, and the file of arrays beside it."""

import hashlib
import json
import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import torchleo
from torchleo.core.errors import InputError
from torchleo.core.text import read_text, require_file
from torchleo.io.sigmf.waveform import Sampler, to_continuous
from torchleo.io.stored import optional_module, reading
from torchleo.signal.frames import Frames

SIGMF_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")
GEOMETRY_SUFFIXES = (".geometry.npz", ".geometry.mat")
DATATYPES = {"cf32": "cf32_le", "ci16": "ci16_le"}
START_TIME = "torchleo:start_time"
_MAX_META_BYTES = 2**26
_MAX_CAPTURE_BYTES = 2**29


def sibling(path: Path, suffix: str) -> Path:
    """The recording's file with this ending. Only the last suffix goes, so names may hold dots."""
    return path.with_name(path.stem + suffix)


class Recording:
    """The captures of a recording."""

    def __init__(self, path: Path) -> None:
        sigmf, meta = optional_module("sigmf", "sigmf"), sibling(path, ".sigmf-meta")
        if path.suffix.lower() == ".sigmf" and path.is_file():
            raise InputError("is a SigMF archive; unpack it with tar, and name the .sigmf-meta file")
        text = read_text(meta, _MAX_META_BYTES)
        with reading("its metadata"), warnings.catch_warnings(action="ignore"):
            metadata = {"annotations": [], **json.loads(text, parse_float=_whole_if_possible)}
            metadata["captures"] = metadata.get("captures") or [{"core:sample_start": 0}]
            self._captures, settings = metadata["captures"], metadata["global"]
            _count_from_this_file(self._captures, settings)
            self.written_by_torchleo = str(settings.get("core:recorder")).startswith("torchleo")
            rate = _number(settings, "core:sample_rate")
            self.frequencies = [_number(capture, "core:frequency") for capture in self._captures]
            self.start_times = [_number(capture, START_TIME) for capture in self._captures]
            if rate is None or rate <= 0:
                raise InputError("lacks a core:sample_rate above 0")
            self.rate = rate
            if not str(settings.get("core:datatype")).startswith("c") or settings.get("core:num_channels", 1) != 1:
                raise InputError("must give one channel and a complex core:datatype, such as cf32_le or ci16_le")
            data = (
                path.with_name(Path(settings["core:dataset"]).name)
                if "core:dataset" in settings
                else sibling(path, ".sigmf-data")
            )
            self._file = sigmf.SigMFFile(metadata)
        require_file(data)
        with reading(data.name), warnings.catch_warnings(action="ignore"):
            # The captures' byte ranges count header_bytes already, so the file itself must start at offset 0.
            self._file.set_data_file(data, offset=0, skip_checksum="core:sha512" not in settings)
        beside = [sibling(path, suffix) for suffix in GEOMETRY_SUFFIXES]
        self.geometry_path = next((one for one in beside if one.is_file()), beside[0])
        if not self.geometry_path.is_file():
            raise InputError(f"needs its pilots and geometry beside it, in {beside[0].name} or {beside[1].name}")

    def __len__(self) -> int:
        return len(self._captures)

    def length(self, number: int) -> int:
        """Samples in a capture."""
        with reading(f"capture {number}"), warnings.catch_warnings(action="ignore"):
            first, last = self._file.get_capture_byte_boundaries(number)
            if not 0 < last - first <= _MAX_CAPTURE_BYTES:
                raise InputError(f"has {last - first} bytes; the limit is from 1 to {_MAX_CAPTURE_BYTES // 2**20} MiB")
            return (last - first) // self._file.get_sample_size()

    def iq(self, number: int) -> np.ndarray:
        """The samples of a capture."""
        self.length(number)
        with reading(f"capture {number}"), warnings.catch_warnings(action="ignore"):
            return np.asarray(self._file.read_samples_in_capture(number), np.complex64)


def _count_from_this_file(captures: list[dict[str, Any]], settings: dict[str, Any]) -> None:
    """SigMF counts samples from the start of a recording that may be split over files; the sigmf package does not."""
    offset = _number(settings, "core:offset") or 0
    settings.pop("core:offset", None)
    # Some writers set the offset and count from the file's own start all the same.
    if all((_number(capture, "core:sample_start") or 0) >= offset for capture in captures):
        for capture in captures:
            capture["core:sample_start"] = capture.get("core:sample_start", 0) - offset


def _whole_if_possible(text: str) -> float:
    """Some writers put a point after every number, the counts of samples and bytes too."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _number(table: dict[str, Any], key: str) -> float | None:
    value = table.get(key)
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value)
    ):
        raise InputError(f"has {key} = {value!r:.30}, which is not a number")
    return value


def write_recording(meta: Path, data: Path, blocks: Iterable[Frames], datatype: str, rate: float | None) -> None:
    """Write the two files of a recording. As ci16, each capture is scaled to the full range."""
    sigmf = optional_module("sigmf", "sigmf")
    captures, written, digest = [], 0, hashlib.sha512()
    with data.open("wb") as file:
        for frame in (block[index] for block in blocks for index in range(len(block))):
            sampler = Sampler.for_export(frame.setup.numerology, frame.grid, rate)
            iq, start_time = to_continuous(frame, sampler)
            parts = iq.view(float)
            if datatype == "ci16":
                parts = np.nan_to_num(parts * (32767 / (np.abs(parts).max() or 1))).round()
            raw = parts.astype("<i2" if datatype == "ci16" else "<f4").tobytes()
            file.write(raw)
            digest.update(raw)
            frequency = sampler.numerology.rf_hz + sampler.tuning
            captures.append({"core:sample_start": written, "core:frequency": frequency, START_TIME: start_time})
            written += len(iq)
    settings = {
        "core:datatype": DATATYPES[datatype],
        "core:sample_rate": sampler.rate,
        "core:sha512": digest.hexdigest(),
        "core:recorder": f"torchleo {torchleo.__version__}",
        "core:extensions": [{"name": "torchleo", "version": "1.0.0", "optional": True}],
    }
    recording = sigmf.SigMFFile({"global": settings, "captures": captures, "annotations": []})
    recording.validate()
    meta.write_text(recording.dumps() + "\n", encoding="utf-8")
