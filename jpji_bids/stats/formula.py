"""Reading a model formula as R does, such as `dx * session + poly(age, 2) + site`.

A formula is data, and is never run as Python. What stands inside a call is worked out here, from a short
list of transforms and from arithmetic.
"""

import ast
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, CubicSpline

from jpji_bids.errors import BadData, UsageError, listed
from jpji_bids.files.tables import column_key

MOST_CHARACTERS = 4000
MOST_OPERATORS = 300
MOST_BRACKETS = 100
MOST_TERMS = 200
MOST_CROSSED = 6  # variables in one interaction
MOST_CURVE_COLUMNS = 12
PLAIN: dict[str, Callable] = {"I": np.asarray, "log": np.log, "log10": np.log10, "sqrt": np.sqrt}
STANDARDISING = ("center", "scale")
# The keyword that counts a curve's columns, and the fewest.
CURVES = {"poly": ("degree", 1), "bs": ("df", 3), "cr": ("df", 2)}
ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
ALLOWED = "A formula may call C, I, log, log10, sqrt, center, scale, poly(x, 2), bs(x, 4) and cr(x, 3)."
BACKTICKS = "put an unusual column's name in `backticks`"
QUOTED = r"""([`'"])(?P<quoted>.+?)\1"""
WORDS = r"[^\W\d][\w.]*(?: +\w[\w.]*)*"  # a column with spaces and dots, a function, or a keyword
NAME = re.compile(rf"{QUOTED}|(?<![\w.])(?P<bare>{WORDS})(?P<next> *[(=])?")
JOINED_NAME = re.compile(rf"{QUOTED}|(?<![\w.]){WORDS}(?:[-:]\w[\w.]*(?: +\w[\w.]*)*)+")


@dataclass(frozen=True)
class Variable:
    """A column, or a transform of columns. Two spellings of one are equal."""

    key: str
    name: str = field(compare=False)  # as the user wrote it
    columns: tuple[str, ...] = field(compare=False)
    call: ast.expr | None = field(default=None, compare=False)  # its names are the columns

    @classmethod
    def of_column(cls, name: str) -> "Variable":
        return cls(column_key(name), name, (name,))

    def is_factor(self, table: pd.DataFrame) -> bool:
        return self.call is None and table[self.columns[0]].dtype == "category"

    def amounts(self, table: pd.DataFrame, at: pd.DataFrame | None = None) -> np.ndarray:
        """Rows x one column or more. `at` replaces the rows, while knots and scales stay the table's."""
        if levels := [name for name in self.columns if table[name].dtype == "category"]:
            raise BadData(
                f"{self.name} needs numbers, and {levels[0]!r} has levels. If they are numbers, set "
                f"--column-types {levels[0]}=amount."
            )
        with np.errstate(all="ignore"):
            values = _evaluate(self.call or ast.Name(self.columns[0]), table, table if at is None else at)
        values = values.reshape(len(table), -1)
        if (unknown := ~np.isfinite(values).all(axis=1)).any():
            where = (
                listed(table["participant_id"][unknown].unique())
                if at is None
                else "the value of --reference"
            )
            raise BadData(f"{self.name} is no number for {where}: change the transform.")
        return values


Term = tuple[Variable, ...]  # several make an interaction, and none the intercept


def name_of(term: Term) -> str:
    return ":".join(variable.name for variable in term)


def columns_in(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for variable in term for name in variable.columns))


@dataclass(frozen=True)
class Formula:
    terms: Sequence[Term]  # in the order in which they were written, without the intercept
    as_levels: Sequence[str] = ()  # the columns that were written in C()

    @classmethod
    def additive(cls, columns: Iterable[str]) -> "Formula":
        return cls([(Variable.of_column(name),) for name in columns])

    @property
    def columns(self) -> list[str]:
        return columns_in(self.terms)

    def find(self, text: str) -> list[Term]:
        """The terms that --test names. A column stands for its only transform, as `age` for poly(age, 2)."""
        variables = list(dict.fromkeys(variable for term in self.terms for variable in term))

        def in_model(variable: Variable) -> Variable:
            alike = [other for other in variables if variable.key in map(column_key, other.columns)]
            return alike[0] if variable not in variables and len(alike) == 1 else variable

        whole = in_model(Variable.of_column(text))
        keys = set(map(column_key, self.columns))
        reader = _Reader(text, "--test", lambda name: column_key(name) in keys)
        asked = [(whole,)] if whole in variables else reader.terms()
        known = {frozenset(term): term for term in self.terms}
        found = [known.get(frozenset(map(in_model, term))) for term in asked]
        if not found or None in found:
            raise UsageError(
                f"--test {text}: the model has no such term. Its terms are "
                f"{listed(map(name_of, self.terms))}."
            )
        return list(filter(None, found))


def read_formula(
    text: str, more: Sequence[str] = (), is_column: Callable[[str], bool] = lambda name: False
) -> Formula:
    """The columns in `more` are added as terms. `is_column` tells whether `age-onset` is one name."""
    reader = _Reader(text, "--model", is_column)
    terms = _distinct([*reader.terms(), *((reader.column(name),) for name in more)])
    if not terms:
        raise reader.error("it names no column. Write it like 'dx + age'.")
    if any(column_key(name) == "participant_id" for name in columns_in(terms)):
        raise reader.error("leave out participant_id. A person's scans always count as one person's.")
    return Formula(terms, reader.as_levels)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset, Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(found.values())


class _Reader:
    """Puts a placeholder such as v0 for each column and each call, and then expands the operators.

    Each step of the expansion is held to the limits, since 40 crossed columns have a trillion terms.
    """

    def __init__(self, text: str, option: str, is_column: Callable[[str], bool]) -> None:
        self.text = text
        self.option = option
        self.is_column = is_column
        self.variables: list[Variable] = []
        self.as_levels: list[str] = []
        self.tokens: list[str] = []  # those that are still to be read

    def error(self, problem: str) -> UsageError:
        shown = self.text if len(self.text) < 200 else f"{self.text[:200]}..."
        return UsageError(f"{self.option} {shown!r}: {problem}")

    def placeholder(self, variable: Variable) -> str:
        if variable not in self.variables:
            self.variables.append(variable)
        return f"v{self.variables.index(variable)}"

    def column(self, name: str) -> Variable:
        """In the spelling that came first."""
        return self.variables[int(self.placeholder(Variable.of_column(name))[1:])]

    def terms(self) -> list[Term]:
        sizes = len(self.text), len(re.findall(r"[-+*:/^]", self.text)), self.text.count("(")
        if np.greater(sizes, (MOST_CHARACTERS, MOST_OPERATORS, MOST_BRACKETS)).any():
            raise self.error(
                f"a formula may have {MOST_CHARACTERS} characters, {MOST_OPERATORS} operators and "
                f"{MOST_BRACKETS} pairs of brackets. Shorten it."
            )
        text = JOINED_NAME.sub(self.quoted_if_column, " ".join(self.text.split()).removeprefix("~"))
        text = self.without_calls(NAME.sub(self.without_name, text)).replace("**", "^")
        if "~" in text:
            raise self.error("give only what stands right of the ~. The measures are the left side.")
        if "|" in text:
            raise self.error("leave out the random effects. A person's scans always count as one person's.")
        if re.search(r"v\d+ *\^", text):
            raise self.error("write a power as I(age**2), or a curve as poly(age, 2).")
        if not re.fullmatch(r"(v\d+\b|\^ *[1-4](?!\d)|[-+*:/() 01])*", text):
            raise self.error(f"join the terms with + * : / and -, and {BACKTICKS}.")
        self.tokens = re.findall(r"v\d+|\S", text)
        terms = self.sum() if self.tokens else []
        if self.tokens:
            raise self.error("an operator, a bracket or a term is missing.")
        return list(filter(None, terms))

    def take(self, *signs: str) -> str | None:
        return self.tokens.pop(0) if self.tokens and self.tokens[0] in signs else None

    def limited(self, terms: Iterable[Term]) -> list[Term]:
        found = _distinct(terms)
        if len(found) > MOST_TERMS or max(map(len, found), default=0) > MOST_CROSSED:
            raise self.error(
                f"a model may have {MOST_TERMS} terms, and an interaction {MOST_CROSSED} columns. "
                "Cross fewer."
            )
        return found

    def crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        return self.limited(first + second for first in left for second in right)

    def sum(self) -> list[Term]:
        terms = [] if self.tokens[:1] == ["-"] else self.product()
        while sign := self.take("+", "-"):
            right = self.product()
            terms = self.limited(terms + right) if sign == "+" else self.without(terms, right)
        return terms

    def without(self, terms: list[Term], removed: list[Term]) -> list[Term]:
        if () in removed:
            raise self.error("the intercept cannot be left out.")
        gone = set(map(frozenset, removed))
        if not gone & set(map(frozenset, terms)):
            raise self.error(
                f"{listed(map(name_of, removed))} is subtracted, but is not among the terms before it. Write "
                f"a difference as I(a - b), and {BACKTICKS}."
            )
        return [term for term in terms if frozenset(term) not in gone]

    def product(self) -> list[Term]:
        terms = self.interaction()
        while sign := self.take("*", "/"):
            right = self.interaction()
            added = (
                right + self.crossed(terms, right) if sign == "*" else self.crossed([sum(terms, ())], right)
            )
            terms = self.limited(terms + added)
        return terms

    def interaction(self) -> list[Term]:
        terms = self.power()
        while self.take(":"):
            terms = self.crossed(terms, self.power())
        return terms

    def power(self) -> list[Term]:
        token = self.tokens.pop(0) if self.tokens else ""
        if token == "0":
            raise self.error("the intercept cannot be left out.")
        if token == "1" or token.startswith("v"):
            return [() if token == "1" else (self.variables[int(token[1:])],)]
        terms = base = self.sum() if token == "(" else []
        if token != "(" or not self.take(")"):
            raise self.error("an operator, a bracket or a term is missing.")
        if self.take("^"):
            for _ in range(int(self.tokens.pop(0)) - 1):
                terms = self.limited(terms + self.crossed(terms, base))
        return terms

    def quoted_if_column(self, match: re.Match) -> str:
        """`age-onset` and `bdi:total` may be names. In `dx:age-onset` only a stretch is one."""
        if match["quoted"]:
            return match[0]
        pieces = re.split("([-:])", match[0])
        for length in range(len(pieces), 1, -2):
            for start in range(0, len(pieces) - length + 1, 2):
                stretch = pieces[start : start + length]
                if self.is_column(name := "".join(stretch)):
                    if all(map(self.is_column, stretch[::2])):
                        raise self.error(
                            f"{name} is a column, and so are its parts. Put it in `backticks`, or write "
                            "spaces around the operator."
                        )
                    before = "".join(pieces[:start])
                    after = "".join(pieces[start + length :])
                    return JOINED_NAME.sub(self.quoted_if_column, f"{before}`{name}`{after}")
        return match[0]

    def without_name(self, match: re.Match) -> str:
        if not match["next"]:
            return self.placeholder(Variable.of_column(match["quoted"] or match["bare"]))
        name = match["bare"].removeprefix("np.")
        sign = match["next"].strip()
        if name not in ({"C", *PLAIN, *STANDARDISING, *CURVES} if sign == "(" else {"df", "degree"}):
            raise self.error(f"{name}{sign} is not allowed. {ALLOWED} --reference sets a reference level.")
        return name + sign

    def without_calls(self, text: str) -> str:
        while start := re.search(r"[A-Za-z]\w*\(", text):
            depths = np.cumsum([(sign == "(") - (sign == ")") for sign in text[start.end() :]])
            if -1 not in depths:
                raise self.error("a bracket is not closed.")
            end = start.end() + list(depths).index(-1) + 1
            text = (
                text[: start.start()] + self.placeholder(self.called(text[start.start() : end])) + text[end:]
            )
        return text

    def called(self, text: str) -> Variable:
        def spelt(words: Callable[[Variable], str]) -> str:
            return re.sub(r"v(\d+)", lambda found: words(self.variables[int(found[1])]), text)

        if found := re.fullmatch(r"C\( *v(\d+) *\)", text):
            self.as_levels.append((variable := self.variables[int(found[1])]).name)
            return variable
        name = spelt(lambda variable: variable.name)
        try:
            call = ast.parse(text.replace("^", "**"), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self.error(f"{name} cannot be read. {ALLOWED}") from error
        if not _is_allowed(call, outermost=True) or "v" not in text:
            raise self.error(f"{name} is not allowed. {ALLOWED}")
        names = [node for node in ast.walk(call) if isinstance(node, ast.Name) and node.id[0] == "v"]
        for node in names:
            node.id = self.variables[int(node.id[1:])].name
        key = spelt(lambda variable: variable.key).replace(" ", "").replace("^", "**")
        return Variable(key, name, tuple(dict.fromkeys(node.id for node in names)), call)


def _is_allowed(node: ast.expr, outermost: bool = False) -> bool:
    match node:
        case ast.Name(name):
            return bool(re.fullmatch(r"v\d+", name))
        case ast.Constant(value):
            return type(value) in (int, float) and abs(value) < 1e100  # type: ignore[arg-type]
        case ast.UnaryOp(ast.USub(), operand):
            return _is_allowed(operand)
        case ast.BinOp(left, operator, right):
            return type(operator) in ARITHMETIC and _is_allowed(left) and _is_allowed(right)
        case ast.Call(ast.Name(name), [argument], []) if name in (*PLAIN, *STANDARDISING):
            return _is_allowed(argument)
        case ast.Call(ast.Name(name), [argument, *_], keywords) if name in CURVES and outermost:
            keyword, fewest = CURVES[name]
            is_sized = fewest <= _curve_size(node) <= MOST_CURVE_COLUMNS
            return is_sized and all(given.arg == keyword for given in keywords) and _is_allowed(argument)
    return False


def _curve_size(call: ast.Call) -> int:
    """0 if it is not given as one whole number."""
    match [*call.args[1:], *(keyword.value for keyword in call.keywords)]:
        case [ast.Constant(int(size))]:
            return size
    return 0


def _evaluate(node: Any, table: pd.DataFrame, at: pd.DataFrame) -> np.ndarray:
    """An allowed expression, for each row of `at`. Means, scales and knots come from the `table`."""
    if isinstance(node, ast.Name):
        return at[node.id].to_numpy(float)
    if isinstance(node, ast.Constant):
        return np.full(len(at), node.value, float)
    if isinstance(node, ast.UnaryOp):
        return -_evaluate(node.operand, table, at)
    if isinstance(node, ast.BinOp):
        return ARITHMETIC[type(node.op)](_evaluate(node.left, table, at), _evaluate(node.right, table, at))
    name = node.func.id
    values = _evaluate(node.args[0], table, at)
    if name in PLAIN:
        return PLAIN[name](values)
    sample = values if at is table else _evaluate(node.args[0], table, table)
    if name in STANDARDISING:
        return (values - sample.mean()) / (sample.std(ddof=1) if name == "scale" else 1)
    return _curve(name, sample, _curve_size(node), values) if np.isfinite(values).all() else values


def _curve(kind: str, sample: np.ndarray, size: int, values: np.ndarray) -> np.ndarray:
    """Values x `size`: orthonormal polynomials, cubic B-splines or natural cubic splines, with no constant.

    The knots lie at evenly spaced quantiles of the `sample`.
    """
    if len(distinct := np.unique(sample)) <= size:
        raise BadData(
            f"{kind}() with {size} columns needs more than {len(distinct)} different values: ask for fewer."
        )
    if kind == "cr":
        knots = np.quantile(distinct, np.linspace(0, 1, size + 1))
        return CubicSpline(knots, np.eye(size + 1)[:, 1:], bc_type="natural")(values)
    if kind == "bs":
        knots = np.pad(np.quantile(sample, np.linspace(0, 1, size - 1)), 3, "edge")
        ends = np.nextafter(distinct[[0, -1]], distinct.mean())  # tied knots leave empty pieces at the ends
        inside = np.where(np.isin(values, distinct[[0, -1]]), np.clip(values, *ends), values)
        return BSpline(knots, np.eye(size + 1)[:, 1:], 3)(inside)
    fitted, powers = (
        np.vander((numbers - sample.mean()) / sample.std(), size + 1, increasing=True)
        for numbers in (sample, values)
    )
    factor = np.linalg.qr(fitted).R
    return (powers @ np.linalg.inv(factor) * np.sign(np.diag(factor)))[:, 1:]
