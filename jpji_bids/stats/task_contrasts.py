"""--task-contrast: from an expression such as `faces - houses` to a weight for each trial type."""

import ast
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from jpji_bids.errors import UsageError, listed

MOST_PIECES = 400  # names, numbers and signs; enough to weigh every trial type
NUMBER = r"(?:\d+\.?\d*|\.\d+)"
EXAMPLES = "'faces - houses' or 'faces - (houses + chairs) / 2'"


def contrast_weights(
    expression: str, trial_types: Sequence[str], key_of: Callable[[str], str] = str.casefold
) -> np.ndarray:
    """A weight for each of the `trial_types`. Names are the same if `key_of` makes them so.

    The longest name that fits is taken first, so names may hold spaces and signs, as `CS+` does. A bare
    number is a weight where it multiplies or divides, and a trial type elsewhere.
    """
    places = {key_of(name): place for place, name in enumerate(trial_types)}

    def unit(name: str) -> np.ndarray:
        if key_of(name) not in places:
            raise LookupError(name)
        return np.eye(len(places))[places[key_of(name)]]

    try:
        code, names = _as_python(key_of(expression), [*places, *map(str.casefold, trial_types)])
        weights = _weights(ast.parse(code, mode="eval").body, names, unit)
        if not (np.isfinite(weights).all() and weights.any()):
            raise SyntaxError
    except LookupError as error:
        reason = f"there is no trial type {error.args[0]!r}. Choose among {listed(trial_types)}"
    except (SyntaxError, ZeroDivisionError, OverflowError):
        reason = f"write a weighted sum of trial types in quotes, such as {EXAMPLES}"
    except ValueError as error:
        reason = str(error)
    else:
        return weights
    raise UsageError(f"--task-contrast {expression!r}: {reason}.")


def _as_python(text: str, known: Sequence[str]) -> tuple[str, list[str]]:
    """The expression with `v0`, `v1` and so on in place of its names, and those names. It is never run."""
    worded = sorted((name for name in known if not re.fullmatch(NUMBER, name)), key=len, reverse=True)
    pattern = (
        rf"""(?P<quote>[`'"])(?P<quoted>.+?)(?P=quote)"""
        rf"|(?P<name>{'|'.join(map(re.escape, worded)) or '(?!)'})(?![\w.])"
        rf"|(?P<number>{NUMBER})(?![\w.])|(?P<versus>>|vs\b\.?)|(?P<word>[\w.]+)|\S"
    )
    code: list[str] = []
    names: list[str] = []
    for piece in re.finditer(pattern, text):
        if name := piece["quoted"] or piece["name"] or piece["word"]:
            code.append(f"v{len(names)}")
            names.append(name)
        else:
            code.append(">" if piece["versus"] else repr(float(piece[0])) if piece["number"] else piece[0])
    if len(code) > MOST_PIECES:
        raise ValueError(f"it has over {MOST_PIECES} names, numbers and signs, which is the limit")
    if any(not re.fullmatch(r"[-+*/()>]|v\d+|\d.*", piece) for piece in code):
        raise SyntaxError
    return " ".join(code), names


def _weights(node: ast.expr, names: Sequence[str], unit: Callable[[str], np.ndarray]) -> np.ndarray:
    """Raises a LookupError for an unknown trial type, and a SyntaxError for what is no weighted sum."""
    match node:
        case ast.Name(name):
            return unit(names[int(name[1:])])
        case ast.Constant(float(number)):
            return unit(f"{number:.15g}")
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _weights(operand, names, unit)
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            second = _weights(right, names, unit)
            return _weights(left, names, unit) + (-second if isinstance(sign, ast.Sub) else second)
        case ast.BinOp(left, ast.Div(), right) if (divisor := _factor(right)) is not None:
            return _weights(left, names, unit) * (1 / divisor)
        case ast.BinOp(left, ast.Mult(), right):
            return _product(left, right, names, unit)
        case ast.Compare(left, [ast.Gt()], [right]):
            weights = _weights(left, names, unit) - _weights(right, names, unit)
            if np.isclose(weights.sum(), 0):  # else it is unclear whether sums or means are meant
                return weights
    raise SyntaxError


def _product(
    left: ast.expr, right: ast.expr, names: Sequence[str], unit: Callable[[str], np.ndarray]
) -> np.ndarray:
    first = _factor(left)
    second = _factor(right)
    if first is None and second is not None:
        return second * _weights(left, names, unit)
    if first is None:
        raise SyntaxError
    if second is None:
        return first * _weights(right, names, unit)
    readings = []
    for factor, other in ((first, right), (second, left)):
        with suppress(LookupError):
            readings.append(factor * _weights(other, names, unit))
    if not readings:
        raise LookupError(f"{second:g}")
    if not np.allclose(readings[0], readings[-1]):
        raise ValueError("a number may be a weight or a trial type. Put the trial types in quotes: 2 * '1'")
    return readings[0]


def _factor(node: ast.expr) -> float | None:
    """The value of a number, or of a fraction such as 1 / 3."""
    match node:
        case ast.Constant(float(number)):
            return number
        case ast.UnaryOp(ast.USub(), operand) if (value := _factor(operand)) is not None:
            return -value
        case ast.BinOp(left, ast.Div(), ast.Constant(float(divisor))) if (value := _factor(left)) is not None:
            return value / divisor
    return None
