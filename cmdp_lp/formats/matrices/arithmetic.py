"""MATLAB's arithmetic on real matrices, worked out by a parser that can do nothing else."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from cmdp_lp.errors import InputError, suggestion
from cmdp_lp.formats.base.text import shown
from cmdp_lp.formats.matrices.files import ORDER
from cmdp_lp.limits import Ceiling

Array = NDArray[np.float64]

LENGTH = Ceiling(2_000_000, "characters", "save the matrix in a .mat or .npz file")
DEPTH = Ceiling(20, "levels of brackets", "write the expression more simply")
WORK = Ceiling(10_000_000, "entries worked out", "save the matrix in a .mat or .npz file")

# In `2.*A` and `2...` the point belongs to what follows.
_TOKEN = re.compile(
    r"""(?P<blank>(?ms:^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z))|[^\S\n]+|%.*|\.\.\..*\n?)
      | (?P<number>(?:[0-9]+(?:\.(?![*/\\^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<sign>\.[*/\\^']|.|\n)""",
    re.VERBOSE,
)
_TYPESET = str.maketrans("\N{MINUS SIGN}\N{EN DASH}’′×·", "--''**")
_END = ""


class _Token(NamedTuple):
    kind: str | None
    text: str
    start: int
    spaced: bool


class _Undefined(Exception):
    """Why an operation has no result. The parser adds the place."""


def _size(matrix: Array) -> str:
    return "{}×{}".format(*matrix.shape)


def _whole(matrix: Array) -> int:
    if matrix.size != 1 or not matrix.item().is_integer():
        raise _Undefined("expected one whole number")
    return int(matrix.item())


def _fitting(rows: int, columns: int) -> tuple[int, int]:
    if min(rows, columns) < 0:
        raise _Undefined("a size cannot be negative")
    if max(rows, columns) > ORDER.most:
        raise _Undefined(f"too many {ORDER.unit}: the limit is {ORDER.most}")
    return rows, columns


def _shape(rows: Array, columns: Array | None = None) -> tuple[int, int]:
    """Read the arguments of `zeros(2)`, `zeros(2, 3)` or `zeros([2 3])`."""
    if columns is None and rows.shape == (1, 2):
        rows, columns = rows[:, :1], rows[:, 1:]
    return _fitting(_whole(rows), _whole(rows if columns is None else columns))


def _diag(matrix: Array, offset: Array | None = None) -> Array:
    above = 0 if offset is None else _whole(offset)
    _fitting(abs(above), 0)
    return np.diag(matrix.ravel(), above) if 1 in matrix.shape else np.diag(matrix, above)[:, None]


def _blkdiag(*blocks: Array) -> Array:
    from scipy.linalg import block_diag

    _fitting(sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks))
    return np.asarray(block_diag(*blocks))


def _kron(left: Array, right: Array | None = None) -> Array:
    if right is None:
        raise _Undefined("kron takes two arguments")
    _fitting(len(left) * len(right), left.shape[1] * right.shape[1])
    return np.asarray(np.kron(left, right), dtype=float)


def _extent(matrix: Array, axis: Array | None = None) -> Array:
    if axis is not None and _whole(axis) not in (1, 2):
        raise _Undefined("a matrix has the dimensions 1 and 2")
    return np.array(matrix.shape if axis is None else matrix.shape[_whole(axis) - 1], dtype=float)


def _entrywise(operation: np.ufunc) -> Callable[[Array, Array], Array]:
    def apply(left: Array, right: Array) -> Array:
        if any(
            one != other and 1 not in (one, other) for one, other in zip(left.shape, right.shape, strict=True)
        ):
            raise _Undefined(f"the sizes {_size(left)} and {_size(right)} do not match")
        return np.asarray(operation(left, right))

    return apply


def _times(left: Array, right: Array) -> Array:
    if 1 in (left.size, right.size):
        return left * right
    if left.shape[1] != len(right):
        raise _Undefined(f"cannot multiply {_size(left)} by {_size(right)}")
    return left @ right


def _solve(divisor: Array, matrix: Array) -> Array:
    if divisor.size == 1:
        return matrix / divisor
    if not 0 < len(divisor) == divisor.shape[1] == len(matrix):
        raise _Undefined("only a number or a square matrix of the right size can divide; ./ works by entry")
    # Units may differ by row and by column, which makes no matrix singular.
    scaled = divisor / np.abs(divisor).max(axis=0)
    scaled /= np.abs(scaled).max(axis=1, keepdims=True)
    if not np.isfinite(scaled).all() or np.linalg.matrix_rank(scaled) < len(scaled):
        raise _Undefined("the matrix is singular")
    return np.asarray(np.linalg.solve(divisor, matrix), dtype=float)


def _inverse(matrix: Array) -> Array:
    return _solve(matrix, np.eye(len(matrix)))


def _power(base: Array, exponent: Array) -> Array:
    if base.size == exponent.size == 1:
        return base**exponent
    if len(base) != base.shape[1] or exponent.size != 1 or exponent.item() not in range(-1000, 1001):
        raise _Undefined("^ takes a square matrix to a whole power up to 1000; .^ works by entry")
    count = _whole(exponent)
    return np.linalg.matrix_power(base if count >= 0 else _inverse(base), abs(count))


def _joined(axis: int, *blocks: Array) -> Array:
    filled = [block for block in blocks if block.size]
    if not filled:
        return np.empty((0, 0))
    for number, block in enumerate(filled, 1):
        if (found := block.shape[1 - axis]) != (first := filled[0].shape[1 - axis]):
            part, unit = ("block", "rows") if axis else ("row", "entries")
            raise _Undefined(f"{part} {number} has {found} {unit}, but {part} 1 has {first}")
    _fitting(sum(block.shape[axis] for block in filled), 0)
    return np.concatenate(filled, axis)


_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": _entrywise(np.add),
    "-": _entrywise(np.subtract),
    "*": _times,
    "/": lambda left, right: _solve(right.T, left.T).T,
    "\\": _solve,
    "^": _power,
    ".*": _entrywise(np.multiply),
    "./": _entrywise(np.divide),
    ".^": _entrywise(np.power),
}
# Each function with the most arguments that it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Array], float]] = {
    "eye": (lambda *sizes: np.eye(*_shape(*sizes)), 2),
    "zeros": (lambda *sizes: np.zeros(_shape(*sizes)), 2),
    "ones": (lambda *sizes: np.ones(_shape(*sizes)), 2),
    "diag": (_diag, 2),
    "blkdiag": (_blkdiag, math.inf),
    "kron": (_kron, 2),
    "size": (_extent, 2),
    "inv": (_inverse, 1),
    **{
        name: (getattr(np, name), 1)
        for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "abs", "deg2rad", "transpose")
    },
}


def evaluate(text: str, matrices: Mapping[str, Callable[[], Array]], place: str) -> Array:
    """Return the value of an expression, always with rows and columns.

    `matrices` has a function for each name that the expression may use.
    """
    LENGTH.check(len(text), place)
    if re.fullmatch(r"[^%]*[0-9] ?%", text):
        raise InputError(f"{place}: in {shown(text)}, % would start a comment; write 5% as 0.05")
    return _Parser(re.sub(r"\r\n?", "\n", text).translate(_TYPESET), matrices, place).whole()


def _tokens(text: str) -> Iterator[_Token]:
    spaced = False
    for found in _TOKEN.finditer(text):
        if found.lastgroup != "blank":
            yield _Token(found.lastgroup, found[0], found.start(), spaced)
        spaced = found.lastgroup == "blank"
    yield from [_Token(None, _END, len(text), spaced)] * 2


class _Parser:
    """Recursive descent, with one method for each of MATLAB's levels of precedence."""

    def __init__(self, text: str, matrices: Mapping[str, Callable[[], Array]], place: str) -> None:
        self.text, self.matrices, self.place = text, matrices, place
        self.tokens = _tokens(text)
        self.next, self.after = next(self.tokens), next(self.tokens)
        self.open: list[str] = []
        self.work = 0

    def whole(self) -> Array:
        self.skip("\n")
        value = self.sum()
        self.skip(";", "\n")
        if self.next.text != _END:
            self.unexpected("an operator")
        return value

    def take(self) -> _Token:
        token = self.next
        self.next, self.after = self.after, next(self.tokens, self.after)
        return token

    def skip(self, *texts: str) -> None:
        while self.next.text in texts:
            self.take()

    def fail(self, token: _Token, reason: str) -> NoReturn:
        where = f"at character {token.start + 1} of" if token.text else "at the end of"
        raise InputError(f"{self.place}: {reason}, {where} {shown(self.text)}") from None

    def unexpected(self, wanted: str) -> NoReturn:
        self.fail(
            self.next, f"expected {wanted}" + (f", not {shown(self.next.text)}" if self.next.text else "")
        )

    def apply(self, token: _Token, operation: Callable[..., Array], *arguments: object) -> Array:
        try:
            with np.errstate(all="ignore"):
                value = np.atleast_2d(operation(*arguments))
            _fitting(*value.shape)
        except (_Undefined, np.linalg.LinAlgError) as error:
            self.fail(token, str(error))
        if not np.isfinite(value).all():
            self.fail(token, f"{shown(token.text)} gives what is not a finite number")
        # A step on one number takes about as long as one on fifty.
        self.work += max(value.size, 50)
        WORK.check(self.work, self.place)
        return value

    def starts_entry(self) -> bool:
        """Whether the next token follows a space that may separate the entries of a row."""
        return self.next.spaced and self.open[-1:] == ["["]

    def sum(self) -> Array:
        value = self.product()
        # [1 -2] has two entries, and [1 - 2] and [1-2] have one.
        while self.next.text in ("+", "-") and (self.after.spaced or not self.starts_entry()):
            token = self.take()
            value = self.apply(token, _OPERATORS[token.text], value, self.product())
        return value

    def product(self) -> Array:
        value = self.signed(self.power)
        while self.next.text in ("*", "/", "\\", ".*", "./"):
            token = self.take()
            value = self.apply(token, _OPERATORS[token.text], value, self.signed(self.power))
        return value

    def signed(self, operand: Callable[[], Array]) -> Array:
        negative = False
        while self.next.text in ("+", "-"):
            negative ^= self.take().text == "-"
        # Subtracting leaves no negative zeros in -eye(2).
        return 0.0 - operand() if negative else operand()

    def power(self) -> Array:
        value = self.operand()
        while True:
            if self.next.text in ("'", ".'") and not self.starts_entry():
                value = self.apply(self.take(), np.transpose, value)
            elif self.next.text in ("^", ".^"):
                token = self.take()
                is_signed = self.next.text in ("+", "-")
                value = self.apply(token, _OPERATORS[token.text], value, self.signed(self.operand))
                if is_signed and self.next.text in ("^", ".^"):
                    self.fail(self.next, "put brackets round the power that comes first")
            else:
                return value

    def operand(self) -> Array:
        if self.next.kind == "number":
            token = self.take()
            return self.apply(token, np.array, float(token.text))
        if self.next.kind == "name":
            return self.named(self.take())
        if self.next.text == "[":
            return self.rows()
        if self.next.text != "(":
            self.unexpected("a number or a matrix")
        self.enter()
        value = self.sum()
        self.leave(")")
        return value

    def enter(self) -> None:
        self.open.append(self.take().text)
        DEPTH.check(len(self.open), self.place)

    def leave(self, bracket: str) -> _Token:
        if self.next.text != bracket:
            self.unexpected(repr(bracket))
        self.open.pop()
        return self.take()

    def named(self, token: _Token) -> Array:
        name = token.text
        if name in ("pi", "π"):
            return np.array([[math.pi]])
        if name in self.matrices:
            return self.matrices[name]()
        if name not in _FUNCTIONS:
            hint = suggestion(name, [*self.matrices, *_FUNCTIONS, "pi"])
            self.fail(
                token, f"{shown(name)} is not a number, a matrix of the study or a known function{hint}"
            )
        if self.next.text != "(" or self.starts_entry():
            self.unexpected(f"'(' straight after {name}")
        self.enter()
        arguments = [self.sum()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.sum())
        self.leave(")")
        function, most = _FUNCTIONS[name]
        if len(arguments) > most:
            self.fail(token, f"{name} has {len(arguments)} arguments, but takes at most {most}")
        return self.apply(token, function, *arguments)

    def rows(self) -> Array:
        self.enter()
        rows = []
        self.skip(";", "\n")
        while self.next.text not in ("]", _END):
            first, blocks = self.next, []
            while self.next.text not in (";", "\n", "]", _END):
                blocks.append(self.sum())
                if self.next.text == ",":
                    self.take()
                elif not self.next.spaced and self.next.text not in (";", "\n", "]", _END):
                    self.unexpected("an operator, a space or a comma")
            rows.append(self.apply(first, _joined, 1, *blocks))
            self.skip(";", "\n")
        return self.apply(self.leave("]"), _joined, 0, *rows)
