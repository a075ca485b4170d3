"""Joins pydantic to bncd: parsers become validators, and a ValidationError becomes one line for the user."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    GetPydanticSchema,
    ValidationError,
    ValidationInfo,
)
from pydantic_core.core_schema import with_info_plain_validator_function

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings import values

Keys = tuple[str, ...]  # that lead to a value


class BadKeyError(ValueError):
    """Lets the validator of a whole table blame a key inside it."""

    def __init__(self, cause: str, *keys: str) -> None:
        super().__init__(cause)
        self.keys = keys


class Table(BaseModel):
    """`read` takes values as a user writes them. The constructor takes values that are already parsed."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def read(cls, raw: Mapping[str, Any], spell: Callable[[Keys], str], folder: Path) -> Self:
        """Paths are relative to `folder`. Raises SettingsError for one fault, whose keys `spell` names."""
        try:
            return cls.model_validate(raw, context=folder)
        except ValidationError as error:
            # A misspelt key comes first, since it may be why another is missing.
            fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")

        keys = tuple(map(str, fault["loc"]))
        cause = fault.get("ctx", {}).get("error", fault["msg"])
        match fault["type"]:
            case "value_error" if isinstance(cause, BadKeyError):
                keys += cause.keys
            case "value_error" if keys[-1] == "[key]":  # pydantic's mark for a fault in the name itself
                keys = keys[:-1]
            case "model_type":
                cause = _needs_name(keys[0])
            case "dict_type":
                cause = "must be a table"
            case "missing":
                cause = f"is missing; add the like of {keys[-1]} = {cls._owner(keys).examples()[keys[-1]][0]}"
            case "extra_forbidden":
                cause = cls._owner(keys).explain_unknown(keys[-1])
        raise SettingsError(f"{spell(keys)}: {cause}")

    @classmethod
    def examples(cls) -> dict[str, list[str]]:
        """Each key as the user writes it, with any examples of its value."""
        return {field.alias or key: field.examples or [] for key, field in cls.model_fields.items()}

    @classmethod
    def explain_unknown(cls, key: str) -> str:
        return f"no such key{suggestion(key, cls.examples())}"

    @classmethod
    def _owner(cls, keys: Keys) -> type[Table]:
        """The model in which the last key stands: this one, or that of a [section.NAME]."""
        return cls if len(keys) == 1 else get_args(cls.model_fields[keys[0]].annotation)[1]


def parsed(parse: Callable[..., object], *arguments: object) -> GetPydanticSchema:
    """Applies `parse(value, *arguments)` under `Table.read`, which alone gives a context."""

    def validate(value: object, info: ValidationInfo) -> object:
        return value if info.context is None else parse(value, *arguments)

    # PlainValidator would also build a schema of each type, which costs a node time and memory.
    return GetPydanticSchema(lambda *_: with_info_plain_validator_function(validate))


def between(low: int, high: int) -> GetPydanticSchema:
    return parsed(values.whole, low, high)


def one_of(literal: object) -> GetPydanticSchema:
    return parsed(values.choice, get_args(literal))


def named_tables(limit: int) -> BeforeValidator:
    def validate(tables: object, info: ValidationInfo) -> object:
        if not isinstance(tables, dict):
            raise ValueError(_needs_name(info.field_name))
        if len(tables) > limit:
            raise ValueError(f"there are {len(tables)}, and the limit is {limit}")
        return tables

    return BeforeValidator(validate)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    close = difflib.get_close_matches(word.lower().replace("-", "_"), known, n=1)
    return f"; did you mean '{close[0]}'?" if close else ""


def _needs_name(section: str | None) -> str:
    return f"must be a table with a name, like [{section}.NAME]"
