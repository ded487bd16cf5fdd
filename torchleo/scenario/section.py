"""What all settings share: strict numbers, keys in any letter case, and one-line errors."""

import typing
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, ValidationInfo, model_validator

from torchleo.core.errors import InputError
from torchleo.core.text import suggestion

_UNITS = {"_dbm_hz": "dBm/Hz", "_hz": "Hz", "_db": "dB", "_dbm": "dBm", "_dbi": "dBi", "_deg": "degrees", "_ppm": "ppm"}
_RECORD = "record"


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


def _as_span(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Real = Annotated[float, BeforeValidator(_no_flag)]
Whole = Annotated[int, BeforeValidator(_no_flag)]
Vector = tuple[Real, Real, Real]
Span = Annotated[tuple[Real, Real], BeforeValidator(_as_span)]
Reals = Annotated[tuple[Real, ...], BeforeValidator(_as_list)]
AnyCase = BeforeValidator(_lower)


def is_record(info: ValidationInfo) -> bool:
    """Whether the settings only tell of a finished run, so that the files which they name need not be there."""
    return info.context == _RECORD


def check_span(name: str, span: tuple[float, float]) -> None:
    """Refuse a range that runs backwards."""
    if span[0] > span[1]:
        raise ValueError(f"{name} runs from {span[0]:g} down to {span[1]:g}; put the lower end first")


def lower_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """`table` with its keys, and those of its tables, in lower case."""
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = str(key).strip().lower()
        if name in lowered:
            raise InputError(f"the key {name} is given twice, in different letter case")
        lowered[name] = lower_keys(value) if isinstance(value, Mapping) else value
    return lowered


class Section(BaseModel):
    """A table of settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _none_unsets(cls, table: Any) -> Any:
        # TOML has no null, yet a file must be able to unset what its base has set.
        if not isinstance(table, Mapping):
            return table
        optional = {name for name, field in cls.model_fields.items() if field.default is None}
        return {key: None if key in optional and _lower(value) == "none" else value for key, value in table.items()}

    @classmethod
    def parse(cls, table: Mapping[str, Any], source: str, record: bool = False) -> Self:
        """Validate `table`; an error names `source`, the key and the cause. For `record`, see `is_record`."""
        try:
            return cls.model_validate(table, context=_RECORD if record else None)
        except ValidationError as failure:
            error = failure.errors()[0]
        path = [part for part in error["loc"] if isinstance(part, str)]
        key = ".".join(path)
        if error["type"] == "extra_forbidden":
            raise InputError(f"{source}: unknown key {key}; {cls._nearest_key(path)}")
        reason = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if error["type"] == "missing":
            reason = "has too few numbers" if isinstance(error["loc"][-1], int) else "is missing"
        elif error["type"] == "model_type":
            reason = "should be a table of keys"
        elif error["type"] == "tuple_type":
            reason = "should be a list in square brackets"
        elif error["type"].startswith(("greater_than", "less_than")):
            reason += cls._unit_hint(path)
        if isinstance(error["input"], Mapping):
            raise InputError(f"{source}: {key}: {reason}" if key else f"{source}: {reason}")
        raise InputError(f"{source}: {key} = {error['input']!r:.60}: {reason}")

    @classmethod
    def sections(cls) -> dict[str, type["Section"]]:
        """The tables inside this one, by key."""
        return {
            name: kind
            for name, field in cls.model_fields.items()
            for kind in (field.annotation, *typing.get_args(field.annotation))
            if isinstance(kind, type) and issubclass(kind, Section)
        }

    @classmethod
    def _unit_hint(cls, path: list[str]) -> str:
        """A value out of range is most often in another unit. So name the key's unit, or describe the key."""
        if path[0] in cls.sections() and len(path) > 1:
            return cls.sections()[path[0]]._unit_hint(path[1:])
        unit = next((unit for ending, unit in _UNITS.items() if path[0].endswith(ending)), None)
        description = cls.model_fields[path[0]].description if path[0] in cls.model_fields else None
        return f" {unit}" if unit else f" ({' '.join(description.split())})" if description else ""

    @classmethod
    def _nearest_key(cls, path: list[str]) -> str:
        sections = cls.sections()
        for name, section in sections.items():
            if path[-1] in section.model_fields:
                return f"did you mean {name}.{path[-1]}?"
        if len(path) > 1 and path[0] in sections:
            return suggestion(path[-1], sections[path[0]].model_fields)
        return suggestion(path[-1], cls.model_fields)
