"""Reading a model formula, such as `dx * session + poly(age, 2) + site`.

A formula is data. formulaic would hand its calls to Python, so it only ever sees placeholders, whose terms it
expands. What stands inside a call is worked out here, from a short list of transforms and from arithmetic.
"""

import ast
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jpji_bids.errors import BadData, UsageError, listed
from jpji_bids.files.tables import column_key

PLAIN: dict[str, Callable] = {
    "I": lambda values: values,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "center": lambda values: values - values.mean(),
    "scale": lambda values: (values - values.mean()) / values.std(ddof=1),
}
CURVES = {
    "poly": ("degree", 1),
    "bs": ("df", 3),
    "cr": ("df", 2),
}  # what counts their columns, and the fewest
MOST_CURVE_COLUMNS = 12
ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
ALLOWED = "A formula may call C, I, log, log10, sqrt, center, scale, poly(x, 2), bs(x, 4) and cr(x, 3)."
# A column in quotes or backticks; or words: a column with spaces and dots, a function, or a keyword.
NAME = re.compile(
    r"""([`'"])(?P<quoted>.+?)\1"""
    r"|(?<![\w.])(?P<bare>[^\W\d][\w.]*(?: +\w[\w.]*)*)(?P<next> *[(=])?"
)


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

    def values(self, table: pd.DataFrame) -> pd.Series | np.ndarray:
        """Levels as a Series of those that occur; amounts as rows x one column or more."""
        own = table[self.columns[0]]
        if self.call is None and own.dtype == "category":
            return own.cat.remove_unused_categories()
        if levels := [name for name in self.columns if table[name].dtype == "category"]:
            raise BadData(
                f"{self.name} needs numbers, and {levels[0]!r} has levels. If they are numbers, set "
                f"--column-types {levels[0]}=amount."
            )
        with np.errstate(all="ignore"):
            values = own.to_numpy(float) if self.call is None else evaluate(self.call, table)
        if not np.isfinite(values).all():
            people = table["participant_id"][~np.isfinite(values.reshape(len(table), -1)).all(axis=1)]
            raise BadData(f"{self.name} is no number for {listed(people.unique())}: change the transform.")
        return values.reshape(len(table), -1)


Term = tuple[Variable, ...]  # several make an interaction, and none the intercept


def name_of(term: Term) -> str:
    return ":".join(variable.name for variable in term)


def columns_in(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for variable in term for name in variable.columns))


@dataclass(frozen=True)
class Formula:
    terms: Sequence[Term]  # every interaction comes after the terms that it is made of
    as_levels: Sequence[str] = ()  # the columns that were written in C()

    @property
    def columns(self) -> list[str]:
        return columns_in(self.terms)

    def find(self, text: str) -> list[Term]:
        """The terms that --test names. A column stands for its only transform, as `age` for poly(age, 2)."""
        variables = list(dict.fromkeys(variable for term in self.terms for variable in term))

        def in_model(variable: Variable) -> Variable:
            alike = [one for one in variables if variable.key in map(column_key, one.columns)]
            return alike[0] if variable not in variables and len(alike) == 1 else variable

        whole = in_model(Variable.of_column(text))  # a column's own name may hold a colon
        asked = [(whole,)] if whole in variables else Reader(text, "--test").terms()
        known = {frozenset(term): term for term in self.terms}
        found = [known.get(frozenset(map(in_model, term))) for term in asked]
        if not found or None in found:
            raise UsageError(
                f"--test {text}: the model has no such term. Its terms are "
                f"{listed(map(name_of, self.terms))}."
            )
        return list(filter(None, found))


def read_formula(text: str, more: Sequence[str] = ()) -> Formula:
    """The columns in `more` are added as terms. An interaction brings the terms that it is made of."""
    reader = Reader(text, "--model")
    written = [*reader.terms(), *((reader.column(name),) for name in more)]
    parts = (part for term in written for size in range(len(term)) for part in combinations(term, size + 1))
    terms: dict[frozenset, Term] = {}
    for term in parts:
        terms.setdefault(frozenset(term), term)
    if not terms:
        raise reader.error("it names no column. Write it like 'dx + age'.")
    if any(column_key(name) == "participant_id" for name in columns_in(terms.values())):
        raise reader.error("leave out participant_id. A person's scans always count as one person's.")
    return Formula(list(terms.values()), reader.as_levels)


class Reader:
    """Puts a placeholder for each column, and then for each call."""

    def __init__(self, text: str, option: str) -> None:
        self.text, self.option = text, option
        self.variables: list[Variable] = []
        self.as_levels: list[str] = []

    def error(self, problem: str) -> UsageError:
        return UsageError(f"{self.option} {self.text!r}: {problem}")

    def placeholder(self, variable: Variable) -> str:
        if variable not in self.variables:
            self.variables.append(variable)
        return f"v{self.variables.index(variable)}"

    def column(self, name: str) -> Variable:
        """In the spelling that came first."""
        return self.variables[int(self.placeholder(Variable.of_column(name))[1:])]

    def terms(self) -> list[Term]:
        import formulaic  # slow to import

        text = self.without_calls(NAME.sub(self.without_name, " ".join(self.text.split()).removeprefix("~")))
        if "~" in text:
            raise self.error("give only what stands right of the ~. The measures are the left side.")
        if "|" in text:
            raise self.error("leave out the random effects. A person's scans always count as one person's.")
        if re.search(r"v\d+ *(\*\*|\^)", text):
            raise self.error("write a power as I(age**2), or a curve as poly(age, 2).")
        if not re.fullmatch(r"(v\d+|(\*\*|\^) *[1-4](?!\d)|[-+*:/() 01])*", text):
            raise self.error(
                "join the terms with + * : / and -, and put an unusual column's name in `backticks`."
            )
        try:
            expanded = [
                [one.expr for one in term.factors] for term in formulaic.Formula(text, _ordering="none")
            ]
        except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
            raise self.error("an operator, a bracket or a term is missing.") from error
        if ["1"] not in expanded:
            raise self.error("the intercept cannot be left out.")
        terms = (tuple(self.variables[int(one[1:])] for one in term if one[0] == "v") for term in expanded)
        return list(filter(None, terms))

    def without_name(self, match: re.Match) -> str:
        if not match["next"]:
            return self.placeholder(Variable.of_column(match["quoted"] or match["bare"]))
        name, sign = match["bare"].removeprefix("np."), match["next"].strip()
        if name not in ({"C", *PLAIN, *CURVES} if sign == "(" else {"df", "degree"}):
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
        name = spelt(lambda one: one.name)
        try:
            call = ast.parse(text.replace("^", "**"), mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise self.error(f"{name} cannot be read. {ALLOWED}") from error
        if not is_allowed(call, outermost=True) or "v" not in text:
            raise self.error(f"{name} is not allowed. {ALLOWED}")
        names = [node for node in ast.walk(call) if isinstance(node, ast.Name) and node.id[0] == "v"]
        for node in names:
            node.id = self.variables[int(node.id[1:])].name
        key = spelt(lambda one: one.key).replace(" ", "").replace("^", "**")
        return Variable(key, name, tuple(node.id for node in names), call)


def is_allowed(node: ast.expr, outermost: bool = False) -> bool:
    match node:
        case ast.Name(name):
            return bool(re.fullmatch(r"v\d+", name))
        case ast.Constant(value):
            return type(value) in (int, float) and abs(value) < 1e100  # type: ignore[arg-type]
        case ast.UnaryOp(ast.USub(), operand):
            return is_allowed(operand)
        case ast.BinOp(left, operator, right):
            return type(operator) in ARITHMETIC and is_allowed(left) and is_allowed(right)
        case ast.Call(ast.Name(name), [argument], []) if name in PLAIN:
            return is_allowed(argument)
        case ast.Call(ast.Name(name), [argument, *_], keywords) if name in CURVES and outermost:
            keyword, fewest = CURVES[name]
            is_sized = fewest <= curve_size(node) <= MOST_CURVE_COLUMNS
            return is_sized and all(one.arg == keyword for one in keywords) and is_allowed(argument)
    return False


def curve_size(call: ast.Call) -> int:
    """0 if it is not given as one whole number."""
    match [*call.args[1:], *(keyword.value for keyword in call.keywords)]:
        case [ast.Constant(int(size))]:
            return size
    return 0


def evaluate(node: Any, table: pd.DataFrame) -> np.ndarray:
    """Of an expression that `is_allowed`."""
    if isinstance(node, ast.Name):
        return table[node.id].to_numpy(float)
    if isinstance(node, ast.Constant):
        return np.full(len(table), node.value, float)
    if isinstance(node, ast.UnaryOp):
        return -evaluate(node.operand, table)
    if isinstance(node, ast.BinOp):
        return ARITHMETIC[type(node.op)](evaluate(node.left, table), evaluate(node.right, table))
    values = evaluate(node.args[0], table)
    if node.func.id in PLAIN:
        return PLAIN[node.func.id](values)
    return curve(node.func.id, values, curve_size(node)) if np.isfinite(values).all() else values


def curve(kind: str, values: np.ndarray, size: int) -> np.ndarray:
    """Rows x `size`: orthogonal polynomials, B-splines or natural cubic splines, without the constant."""
    from formulaic.transforms import TRANSFORMS

    if (distinct := len(np.unique(values))) <= size:
        raise BadData(
            f"{kind}() with {size} columns needs more than {distinct} different values: ask for fewer."
        )
    options = {CURVES[kind][0]: size} | ({"constraints": "center"} if kind == "cr" else {})
    made = TRANSFORMS[kind](values, **options, _state={})
    return np.array(made) if kind == "poly" else np.column_stack(list(made.values()))
