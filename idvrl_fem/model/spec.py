"""The base of every part of a problem: validated, immutable, and plain data."""

import math
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    model_validator,
)

from idvrl_fem.model.formula import parse
from idvrl_fem.runtime.errors import InputError, unknown_name


def _is_numeral(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed, not true or false")
    if isinstance(value, str) and not _is_numeral(value):
        if names := parse(value).variables:
            if value.strip() in names:
                raise ValueError(f"a number is needed, not {value[:60]!r}")
            raise ValueError(f"only a number is allowed here, not a formula in {min(names)}")
        return float(parse(value)({}))
    return value


def _listed(value: Any) -> Any:
    """One item may stand for a list of one."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return value if isinstance(value, list | tuple) else [value]


def _name(value: Any) -> Any:
    """Groups with no name go by their number, which people write without quotes."""
    return str(value) if type(value) is int else value


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
PositiveOrInfinite = Annotated[
    float,
    Field(gt=0, allow_inf_nan=True),
    BeforeValidator(_number),
    # JSON has no number for it.
    PlainSerializer(lambda value: "inf" if math.isinf(value) else value, when_used="json"),
]
NotNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, BeforeValidator(_number)]
Listed = BeforeValidator(_listed)
Point = Annotated[tuple[Number, ...], Listed, Field(min_length=1)]
Name = Annotated[str, BeforeValidator(_name), Field(min_length=1, max_length=200)]
Names = Annotated[tuple[Name, ...], Listed]


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn pydantic's report into one line that names the key."""
    try:
        yield
    except ValidationError as report:
        error = report.errors()[0]
        path = "".join(f" #{k + 1}" if isinstance(k, int) else f".{k}" for k in error["loc"])
        message = error["msg"].removeprefix("Value error, ")
        if error["type"] == "missing":
            message = "this key is required"
        elif error["type"] in ("too_short", "string_too_short"):
            message = "this must not be empty"
        elif error["type"] == "literal_error":
            choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            message = unknown_name("value", str(error["input"]), choices)
        elif error["type"] != "value_error":
            message += f", not {str(error['input'])[:60]!r}"
        raise InputError(f"{path[1:]}: {message}" if path else message) from None


class _PlainErrors(type(BaseModel)):  # type: ignore[misc]
    def __call__(cls, **values: Any) -> Any:
        with plain_errors():
            return super().__call__(**values)


if TYPE_CHECKING:
    _Base = BaseModel
else:

    class _Base(BaseModel, metaclass=_PlainErrors):
        pass


class Spec(_Base):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if isinstance(values, dict):
            for key in values:
                if key not in cls.model_fields:
                    raise ValueError(unknown_name("key", str(key), cls.model_fields))
        return values

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some values changed."""
        return type(self)(**(dict(self) | changes))

    def _at_most_one(self, *keys: str) -> None:
        if len(given := [key for key in keys if getattr(self, key) not in (None, ())]) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")

    def _together(self, first: str, second: str) -> None:
        if (getattr(self, first) is None) != (getattr(self, second) is None):
            raise ValueError(f"{first} and {second} go together: give both")


def _letters(name: str) -> str:
    """`NavierStokes` and `Navier-Stokes` both mean `navier_stokes`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


class Typed(Spec):
    """A family whose member is chosen in files by `type`, as in `class Heat(..., name="heat")`."""

    kinds: ClassVar[dict[str, type["Typed"]]]
    type_name: ClassVar[str]

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if Typed in cls.__bases__:
            cls.kinds = {}
        else:
            cls.type_name = name or cls.__name__
            cls.kinds[cls.type_name] = cls

    @classmethod
    def from_data(cls, data: Any) -> Any:
        if isinstance(data, cls):
            return data
        if not isinstance(data, dict) or "type" not in data:
            raise ValueError(f"a table with a `type` is needed. Choices: {', '.join(cls.kinds)}")
        name = str(data["type"]).strip()
        alike = (known for known in cls.kinds if _letters(known) == _letters(name))
        if (name := name if name in cls.kinds else next(alike, name)) not in cls.kinds:
            raise ValueError(unknown_name("type", name, cls.kinds))
        return cls.kinds[name](**{key: value for key, value in data.items() if key != "type"})

    def to_data(self) -> dict[str, Any]:
        return {"type": self.type_name, **self.model_dump(mode="json")}
