"""What all typed settings share: strict keys, forgiving values, plain errors."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from poet_hpc.errors import UserError, did_you_mean

Item = TypeVar("Item")

OneOrMany = Annotated[list[Item], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])]


class Settings(BaseModel):
    """A section of the config. Each field's description is its entry in the manual."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if given is None:  # a heading with nothing under it
            return {}
        if isinstance(given, Mapping):
            unknown = [str(key) for key in given if key not in cls.model_fields]
            if unknown:
                raise ValueError(" ".join(f"unknown key '{k}'. {did_you_mean(k, cls.model_fields)}" for k in unknown))
        return given

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_yes_for_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        expected = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and expected in (int, float, int | None, float | None):
            raise ValueError(f"expected a number, not {str(value).lower()}.")
        return value

    @field_validator("*", mode="before")
    @classmethod
    def _accept_any_case_of_a_choice(cls, value: Any, info: ValidationInfo) -> Any:
        choices = {word.lower(): word for word in _choices(cls.model_fields[info.field_name or ""].annotation)}

        def chosen(written: Any) -> Any:
            return choices.get(written.strip().lower(), written) if isinstance(written, str) else written

        return (
            {key: chosen(word) for key, word in value.items()} if choices and isinstance(value, dict) else chosen(value)
        )

    @classmethod
    def checked(cls, given: Any, source: str) -> Self:
        """Validate `given`, or raise a UserError that names `source` and every key at fault."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise UserError("\n".join(f"{source}: {_explain(fault)}" for fault in error.errors())) from None


def _choices(annotation: Any) -> list[str]:
    """The words of every Literal in a type."""
    if get_origin(annotation) is Literal:
        return [word for word in get_args(annotation) if isinstance(word, str)]
    return [word for part in get_args(annotation) for word in _choices(part)]


def _explain(fault: Mapping[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "missing":
        return f"the key '{key}' is missing."
    if fault["type"] == "value_error":
        reason = str(fault["ctx"]["error"])
    elif fault["type"] == "model_type":
        reason = f"expected keys and values, not {fault['input']!r:.60}."
    else:
        reason = f"{fault['msg'][0].lower()}{fault['msg'][1:]}, not {fault['input']!r:.60}."
    return f"{key}: {reason}" if key else reason
