"""A check that every part of a description shares."""

from pydantic import (
    ValidationInfo,
    field_validator,
)

from estimators.spec import Spec


class NoFlags(Spec):
    """Refuses true for a number, which would be read as 1: a drift limit that nothing reaches."""

    @field_validator("*", mode="before")
    @classmethod
    def _no_flag_for_a_number(cls, value: object, info: ValidationInfo) -> object:
        flag = cls.model_fields[str(info.field_name)].annotation is bool
        items = value if isinstance(value, list) else [value]
        if not flag and any(isinstance(item, bool) for item in items):
            raise ValueError("this is not a switch; give its value, or leave the key out")
        return value
