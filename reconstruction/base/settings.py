"""The base of every settings file: immutable, strict, and with errors that name the key."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Tag,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from reconstruction.base.errors import InputError, suggest

_ONE, _EACH = "<one>", "<each>"
_NUMBER = re.compile(r"[+-]?([0-9]{1,40}\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_TEXT_KEYS = ("name", "setup")  # in a table whose keys are free, such as a sweep's case


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's, and lists as tuples."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _unquoted(value: Any) -> Any:
    """Numbers in quotes as numbers, also within lists and tables."""
    if isinstance(value, str) and _NUMBER.fullmatch(text := value.strip()):
        return int(text) if text.lstrip("+-").isdigit() and len(text) < 40 else float(text)
    if isinstance(value, dict):
        return {key: one if key in _TEXT_KEYS else _unquoted(one) for key, one in value.items()}
    return type(value)(map(_unquoted, value)) if type(value) in (list, tuple) else value


def _takes_numbers(annotation: Any) -> bool:
    is_free_table = annotation == dict[str, Any]
    return (
        annotation in (int, float)
        or is_free_table
        or any(map(_takes_numbers, get_args(annotation)))
    )


def _integer(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value % 1 == 0 else value


Whole = Annotated[int, BeforeValidator(_integer)]  # 1e7 is one
ONE, EACH = Tag(_ONE), Tag(_EACH)
ONE_OR_EACH = Discriminator(lambda value: _EACH if isinstance(value, tuple) else _ONE)


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)
    section: ClassVar[str] = ""  # the table's name in the file

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(self._explain(error.errors()[0])) from None

    @field_validator("*", mode="before")
    @classmethod
    def _to_plain(cls, value: Any, info: ValidationInfo) -> Any:
        takes_numbers = _takes_numbers(cls.model_fields[info.field_name or ""].annotation)
        return _unquoted(_plain(value)) if takes_numbers else _plain(value)

    @classmethod
    def keys_known(cls) -> list[str]:
        """Every key, with its table's name in front."""
        keys = []
        for name, field in cls.model_fields.items():
            if isinstance(field.annotation, type) and issubclass(field.annotation, Settings):
                keys += field.annotation.keys_known()
            else:
                keys.append(f"{cls.section}.{name}".lstrip("."))
        return keys

    @classmethod
    def unknown(cls, key: str) -> str:
        known, (table, _, name) = cls.keys_known(), key.rpartition(".")
        elsewhere = [other for other in known if other.endswith(f".{name}")]
        siblings = [other.rpartition(".")[2] for other in known if other.startswith(f"{table}.")]
        hint = (
            suggest(name, siblings)
            if siblings
            else suggest(key, known if table else cls.model_fields)
        )
        return f"unknown key {key}; " + (f"did you mean {elsewhere[0]}?" if elsewhere else hint)

    @classmethod
    def _explain(cls, error: Mapping[str, Any]) -> str:
        if error["type"] == "value_error":
            return str(error["ctx"]["error"])
        names = [
            part for part in error["loc"] if isinstance(part, str) and part not in (_ONE, _EACH)
        ]
        key, value = ".".join([cls.section, *names]).lstrip("."), error["input"]
        if error["type"] == "extra_forbidden":
            return cls.unknown(key)
        if error["type"] == "missing":
            return f"the key {key} is missing"
        problem = {
            "is_instance_of": "should be a list, in square brackets",
            "sequence_str": "should be a list, in square brackets",
            "model_type": f"should be a table, headed [{key}]",
            "too_long": f"is past the limit of {error.get('ctx', {}).get('max_length')} entries",
            "too_short": "should not be empty",
        }.get(error["type"], error["msg"].removeprefix("Input "))
        hint = ""
        if error["type"] == "less_than_equal":
            limit = error["ctx"]["le"]
            problem = f"should be at most {limit:g}, which is the limit"
            if limit == 1 and value <= 100:
                problem, hint = "should be at most 1", f"; write {value:g}% as {value / 100:g}"
        elif error["type"] == "literal_error" and isinstance(value, str):
            choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            if (nearest := suggest(value, choices)).endswith("?"):
                hint = f"; {nearest}"
        return f"{key} {problem}, got {value!r:.60}{hint}"

    def to_toml(self) -> str:
        """The settings as a file, which reads back to the same values."""
        return "\n".join(toml_tables(self.model_dump(exclude_none=True)))


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml_value(key)


def _toml_value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_toml_key(k)} = {_toml_value(v)}" for k, v in value.items() if v is not None)
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple) and value and all(isinstance(one, dict) for one in value):
        return "[\n" + "".join(f"    {_toml_value(one)},\n" for one in value) + "]"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False)


def toml_tables(values: Mapping[str, Any], name: str = "") -> Iterator[str]:
    tables = {key: value for key, value in values.items() if isinstance(value, dict)}
    lines = [
        f"{_toml_key(key)} = {_toml_value(value)}\n"
        for key, value in values.items()
        if key not in tables
    ]
    if lines:
        yield (f"[{name}]\n" if name else "") + "".join(lines)
    for key, table in tables.items():
        yield from toml_tables(table, f"{name}.{_toml_key(key)}".lstrip("."))


class Versioned(Settings):
    """Settings that are a whole file. Each kind's `newest_version` rises with its format.

    A later version only adds keys whose defaults change nothing, so an older file is brought up to
    date by raising its number.
    """

    newest_version: ClassVar[int] = 1
    format_version: Whole = 1  # a subclass raises both

    @model_validator(mode="before")
    @classmethod
    def _is_readable(cls, values: Any) -> Any:
        """First of all, since a later version's keys would only be called unknown."""
        version = _unquoted(values.get("format_version")) if isinstance(values, dict) else None
        if not isinstance(version, int | float) or isinstance(version, bool) or version % 1:
            return values
        if not 1 <= version <= cls.newest_version:
            raise InputError(
                f"format_version is {version}, but this tmdbench reads up to {cls.newest_version}; "
                "upgrade it"
            )
        return values | {"format_version": cls.newest_version}
