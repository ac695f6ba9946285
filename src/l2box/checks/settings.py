"""Typed settings. A field's annotation checks it, and its docstring is the help of its flag."""

from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, TypeAdapter, ValidationError

from l2box import checks

T = TypeVar("T")


def checked(check: Callable[..., Any], *limits: Any) -> BeforeValidator:
    """An annotation that calls `check(name, value, *limits)`."""
    return BeforeValidator(lambda value, field: check(field.field_name, value, *limits))


Count = Annotated[int, checked(checks.integer)]
Whole = Annotated[int, checked(checks.integer, 0)]
Seed = Annotated[int, checked(checks.integer, 0, checks.MAX_SEED)]
Positive = Annotated[float, checked(checks.positive)]
Share = Annotated[float, checked(checks.number, 0, 1)]
Weight = Annotated[float, checked(checks.number, 0, 1e6)]
Text = Annotated[Any, "text"]  # its flag is taken as it is typed
Flag = Annotated[bool, checked(checks.flag)]
Switch = Annotated[Flag, "switch"]  # its flag can only turn it on
FileName = Annotated[Annotated[Path, checked(checks.path)] | None, "text"]


class Settings(BaseModel):
    """A mistake raises a plain ValueError, of one sentence that names the setting."""

    model_config = ConfigDict(use_attribute_docstrings=True)
    noun: ClassVar[str] = "option"  # what a message calls one of them

    def __init__(self, /, **given: Any) -> None:
        checks.known(self.noun, given, type(self).model_fields)
        for name, value in given.items():  # an array counts as a list, unless it holds channels
            given[name] = value if name == "channel" and hasattr(value, "tolist") else checks.plain(value)
        try:
            super().__init__(**given)
        except ValidationError as error:
            raise ValueError(first_fault(error)) from None


def keywords_of(model: type[Settings]) -> Callable[[T], T]:
    """For a function that gives its `**keywords` to `model`: its signature, and so `help`, then lists them."""

    def decorate(function: Any) -> Any:
        *own, _ = signature(function).parameters.values()
        for name, field in model.model_fields.items():
            own.append(Parameter(name, Parameter.KEYWORD_ONLY, default=field.default))
        function.__signature__ = Signature(own)
        return function

    return decorate


def validated(kind: type[T], content: Any, file: Any) -> T:
    """What a file holds, as a `kind`."""
    try:
        return TypeAdapter(kind).validate_python(content)
    except ValidationError as error:
        raise ValueError(f"{file} is damaged: {first_fault(error)}") from None


def first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    return f"{'.'.join(map(str, fault['loc']))}: {fault['msg'].lower()}, got {fault['input']!r:.60}"
