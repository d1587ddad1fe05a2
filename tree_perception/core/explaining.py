"""What the operator and the log are told of an error."""

import traceback

from tree_perception.core.errors import InputError
from tree_perception.core.extras import import_advice


class JobFailure(Exception):
    """An unexpected error in a job's process. Its cause holds the traceback from there."""


def explain(error: BaseException) -> str:
    """One line for the operator."""
    if isinstance(error, InputError | OSError | JobFailure):
        return str(error)
    return import_advice(error, "the node") or f"{type(error).__name__}: {error}"


def traceback_of(error: BaseException | None) -> str:
    """What the log adds to that line: nothing if the user can mend the error, and otherwise where it arose."""
    if error is None or isinstance(error, InputError | OSError) or import_advice(error, ""):
        return ""
    return "\n" + "".join(traceback.format_exception(error)).rstrip()
