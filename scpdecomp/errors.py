"""The library's exceptions, and the wording of messages that several layers share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class ModelError(ValueError):
    """A model or its data cannot be handled. The message names the constraint, expression or parameter."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> ModelError:
    """Return the error for a misspelt option, method or solver, with the nearest valid name."""
    by_lower = {candidate.lower(): candidate for candidate in valid}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.0)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    return ModelError(f"Unknown {kind} {name!r}.{hint} Valid names: {', '.join(sorted(by_lower.values()))}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module}. Install it with: pip install 'scpdecomp[{extra}]'") from error
