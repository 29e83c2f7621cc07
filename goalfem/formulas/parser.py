"""Text to syntax tree. Nothing in a formula is ever executed."""

import re
import unicodedata
from dataclasses import dataclass
from typing import NoReturn

from goalfem.errors import InputError

MAX_LENGTH = 20_000
MAX_NESTING = 50

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
KEYWORDS = ("and", "or", "not")

_TYPOGRAPHY = {
    **dict.fromkeys("\u2212\u2013\u2010\u2011", "-"),
    **dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*"),
    **{"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "π": "pi", "**": "^"},
}
# Invisible characters, and the micro sign, which looks like the Greek letter.
_ALIKE = str.maketrans({"\u200b": " ", "\ufeff": " ", "\u00b5": "\u03bc"})
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_RAISED = str.maketrans(_SUPERSCRIPTS + "⁻", "0123456789-")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+\u2212]?[0-9]+)?)"
    rf"|(?P<raised>⁻?[{_SUPERSCRIPTS}]+)"
    rf"|(?P<name>[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*)"
    r"|(?P<sign>\*\*|[<>=!]=|\S)"
)


@dataclass(frozen=True)
class Node:
    """One operation of a formula. `words` holds its name, its digits or its operator signs."""

    kind: str
    words: tuple[str, ...] = ()
    operands: tuple["Node", ...] = ()


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    column: int


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}.")
    return _Parser(_tokens(text)).formula()


def as_name(text: str) -> str | None:
    """The name that formulas know this text by, if it is one."""
    tokens = _tokens(text)
    return tokens[0].text if [token.kind for token in tokens] == ["name", "end"] else None


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(unicodedata.normalize("NFC", text).translate(_ALIKE)):
        kind, word, column = str(match.lastgroup), match.group(), match.start() + 1
        if kind == "raised":
            tokens += [
                _Token("sign", "^", column),
                _Token("number", word.translate(_RAISED), column),
            ]
        else:
            word = _TYPOGRAPHY.get(word, word).replace("\u2212", "-")
            tokens.append(_Token("sign" if word in KEYWORDS else kind, word, column))
    return [*tokens, _Token("end", "", len(text) + 1)]


class _Parser:
    """Recursive descent, with Python's precedence."""

    _LEVELS = (
        ("or", ("or",)),
        ("and", ("and",)),
        ("compare", COMPARISONS),
        ("sum", ("+", "-")),
        ("product", ("*", "/")),
    )

    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = tokens[::-1]
        self._nesting = 0

    def formula(self) -> Node:
        tree = self._chain(0)
        if self._tokens[-1].kind != "end":
            self._fail("an operator")
        return tree

    def _take(self, *signs: str) -> str | None:
        token = self._tokens[-1]
        return self._tokens.pop().text if token.kind == "sign" and token.text in signs else None

    def _fail(self, expected: str) -> NoReturn:
        token = self._tokens[-1]
        if token.kind == "end":
            raise InputError(f"the formula ends where {expected} should follow.")
        hint = {
            "=": ' Write "==" to compare.',
            ",": " Decimals take a point, and a vector is a list of formulas.",
            "&": ' Write "and".',
            "|": ' Write "or", or abs().',
        }.get(token.text, "")
        if token.kind == "name" or token.text == "(":
            hint = ' A product needs its "*".'
        raise InputError(
            f'expected {expected} at character {token.column}, found "{token.text}".{hint}'
        )

    def _close(self, bracket: str) -> None:
        if not self._take(bracket):
            self._fail(f'"{bracket}"')

    def _nested(self, level: int) -> Node:
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise InputError(f"the formula is nested deeper than the limit of {MAX_NESTING}.")
        tree = self._chain(level)
        self._nesting -= 1
        return tree

    def _chain(self, level: int) -> Node:
        if level == len(self._LEVELS):
            return self._signed()
        kind, signs = self._LEVELS[level]
        if kind == "compare" and self._take("not"):
            return Node("not", (), (self._nested(level),))
        operands, words = [self._chain(level + 1)], []
        while sign := self._take(*signs):
            words.append(sign)
            operands.append(self._chain(level + 1))
        return Node(kind, tuple(words), tuple(operands)) if words else operands[0]

    def _signed(self) -> Node:
        if sign := self._take("+", "-"):
            operand = self._nested(len(self._LEVELS))
            return Node("negative", (), (operand,)) if sign == "-" else operand
        base = self._atom()
        indices = []
        while self._take("["):
            indices += self._listed("]")
        if indices:
            base = Node("index", (), (base, *indices))
        if self._take("^"):
            return Node("power", (), (base, self._nested(len(self._LEVELS))))
        return base

    def _atom(self) -> Node:
        if self._take("("):
            tree = self._nested(0)
            self._close(")")
            return tree
        if self._tokens[-1].kind not in ("number", "name"):
            self._fail('a number, a name or "("')
        token = self._tokens.pop()
        if token.kind == "name" and self._take("("):
            return Node("call", (token.text,), tuple(self._listed(")")))
        return Node(token.kind, (token.text,))

    def _listed(self, bracket: str) -> list[Node]:
        items = [self._nested(0)]
        while self._take(","):
            items.append(self._nested(0))
        self._close(bracket)
        return items
