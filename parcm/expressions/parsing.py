"""Users' formulas: parsed against a list of what is allowed, and never executed."""

import ast
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parcm.basics import limits
from parcm.errors import InputError, unknown
from parcm.expressions.taylor import Operand, erf, value_of


def _where(test: Operand, a: Operand, b: Operand) -> Operand:
    return np.where(value_of(test), a, b)


def _comparison(tests: Sequence[np.ufunc], *operands: Operand) -> Operand:
    """1 where the whole chain holds, as in a < x < b, and else 0."""
    return math.prod((test(a, b) for test, (a, b) in zip(tests, pairwise(operands), strict=True)), start=1.0)


_SAME_NAME = "sin cos tan sinh cosh tanh exp log log2 log10 sqrt cbrt abs sign hypot"
_INVERSES = "sin cos tan sinh cosh tanh tan2"
_FUNCTIONS: dict[str, Callable[..., Operand]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{prefix + name: getattr(np, "arc" + name) for name in _INVERSES.split() for prefix in ("a", "arc")},
    "ln": np.log,
    "erf": erf,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "where": _where,
}
_COMPARISONS = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
_OPERATORS: dict[type, Callable[..., Operand]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="})


class _Call(NamedTuple):
    function: Callable[..., Operand]
    arity: int


Step = float | str | _Call  # a number, a variable, or a call


@dataclass(frozen=True)
class Expression:
    """A formula as a postfix program."""

    program: tuple[Step, ...]

    @property
    def constant(self) -> float | None:
        """The value, if the formula has no variable."""
        return self.program[0] if len(self.program) == 1 and isinstance(self.program[0], float) else None

    def evaluate(self, variables: Mapping[str, Operand]) -> Operand:
        """The value for variables that are numbers, arrays or Taylor series."""
        stack: list[Operand] = []
        for step in self.program:
            if isinstance(step, _Call):
                function, arity = step
                stack[-arity:] = [function(*stack[-arity:])]
            else:
                stack.append(variables[step] if isinstance(step, str) else step)
        return stack[0]


def parse(text: str, variables: Sequence[str]) -> Expression:
    """The formula in `text`, which may use the named variables."""
    try:
        program: list[Step] = []
        for step in _postfix(_syntax_tree(text), variables):
            _append_folded(program, step)
        return Expression(tuple(program))
    except InputError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise InputError(f"in the expression {shown!r}: {error}") from None


def _syntax_tree(text: str) -> ast.expr:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(f"it is longer than {limits.EXPRESSION_LENGTH} characters. Use a Python function.")
    plain = " ".join(text.translate(_TYPOGRAPHY).split())
    for character in plain:
        if not (character.isascii() and (character.isalnum() or character in "+-*/()., _<>=")):
            raise InputError(f"{character!r} is not allowed. Use numbers, names, + - * / ^ < > and parentheses.")
    if "=" in plain.replace("<=", "").replace(">=", ""):
        raise InputError("'=' is not allowed but in <= and >=. Give only the right side of an equation.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(plain, mode="eval").body
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _too_deep() from None
        raise InputError("it is not a formula. Check its parentheses, and write products as 2*x.") from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None


def _too_deep() -> InputError:
    return InputError("it is nested too deeply. Simplify it, or use a Python function.")


def _postfix(tree: ast.expr, variables: Sequence[str]) -> list[Step]:
    """Walks with a stack of its own, so that depth cannot exhaust Python's."""
    steps: list[Step] = []
    pending = [(tree, 1)]
    while pending:
        node, depth = pending.pop()
        if depth > limits.EXPRESSION_DEPTH:
            raise _too_deep()
        step, operands = _translate(node, variables)
        steps.append(step)
        pending += [(operand, depth + 1) for operand in operands]
    return steps[::-1]


def _translate(node: ast.expr, variables: Sequence[str]) -> tuple[Step, list[ast.expr]]:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return (float(number) if abs(number) < 1e308 else math.inf), []
        case ast.Name(id=name):
            if name not in variables and name not in _CONSTANTS:
                raise unknown("name", name, [*variables, *_CONSTANTS])
            return _CONSTANTS.get(name, name), []
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _Call(_OPERATORS[type(sign)], 1), [operand]
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return _Call(_OPERATORS[type(operator)], 2), [left, right]
        case ast.Compare(left=left, ops=signs, comparators=others) if all(type(s) in _COMPARISONS for s in signs):
            tests = [_COMPARISONS[type(sign)] for sign in signs]
            return _Call(partial(_comparison, tests), len(others) + 1), [left, *others]
        case ast.BoolOp():
            raise InputError("'and' and 'or' are not allowed. Multiply the tests, as (x<1)*(y<1), or take their max.")
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in _FUNCTIONS:
                raise unknown("function", name, sorted(_FUNCTIONS))
            arity = 3 if name == "where" else getattr(_FUNCTIONS[name], "nin", 1)
            if len(arguments) != arity:
                noun = "arguments" if arity > 1 else "argument"
                raise InputError(f"{name} takes {arity} {noun}, not {len(arguments)}.")
            return _Call(_FUNCTIONS[name], arity), arguments
        case ast.Tuple():
            raise InputError("a comma stands outside a function call. Write decimals with a point, as 0.5.")
    raise InputError("only numbers, names, + - * / ^ < > and calls such as sin(x) are allowed.")


def _append_folded(program: list[Step], step: Step) -> None:
    """Append `step`, working out at once whatever is constant."""
    if isinstance(step, _Call):
        function, arity = step
        if function is np.power and isinstance(program[-1], float) and abs(program[-1]) > limits.EXPONENT:
            raise InputError(f"the exponent {program[-1]:g} is beyond the limit of {limits.EXPONENT}.")
        if all(isinstance(operand, float) for operand in program[-arity:]):
            with np.errstate(all="ignore"):
                step = float(function(*program[-arity:]))
            del program[-arity:]
    if isinstance(step, float) and not math.isfinite(step):
        raise InputError("a constant part is not finite. Look for an overflow or a division by zero.")
    program.append(step)
