"""What every group of settings is made of."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    """A frozen group of settings that refuses unknown keys.

    As another's default it is made by `model_construct`, which spares each start a validator for each group.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def setting(default: Any, unit: str, description: str, low: float | None = None, high: float | None = None) -> Any:
    """A field with its unit ("" for none), its description and its inclusive range."""
    return Field(default, description=description, ge=low, le=high, json_schema_extra={"unit": unit})
