"""Report a failure in a user's function in the user's terms."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np

from jaxpanel.errors import JaxpanelError, ModelError

_LIBRARIES = [
    Path(str(jax.__file__)).parent,
    Path(np.__file__).parent,
    Path(__file__).parent.parent,
]


def _advice(error: Exception, available: str) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "It branches on a parameter or on the data. Use jax.numpy.where in place of `if`."
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            "It hands a parameter or the data to NumPy, to math or to Python's int() or float(). "
            "Use jax.numpy, and keep shapes independent of the values."
        )
    if isinstance(error, KeyError):
        return f"It asks for {error}, which does not exist. {available}"
    text = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
    if "integer" in text and "ind" in text.lower():
        return f"{text.rstrip('.')}. To index by floats that are whole, add .astype(int)."
    return text


@contextmanager
def user_errors(role: str, available: str) -> Iterator[None]:
    """Replace a traceback through JAX by the user's own line and what to do about it."""
    try:
        yield
    except JaxpanelError:
        raise
    except Exception as error:
        own = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if frame.name != "__exit__"
            and not any(Path(frame.filename).is_relative_to(path) for path in _LIBRARIES)
        ]
        where = f" at line {own[-1].lineno}" if own else ""
        where += f" ({own[-1].line})" if own and own[-1].line else ""
        raise ModelError(f"Your {role} failed{where}. {_advice(error, available)}") from None
