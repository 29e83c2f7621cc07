"""What a mesh must know about the data: where it jumps, and where it may have a narrow peak."""

from collections.abc import Iterable, Iterator
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from goalfem.formulas.evaluate import is_positional, lowered

_INEQUALITIES = (classes.LT, classes.LE, classes.GT, classes.GE)
_EXTREMES = (classes.MinValue, classes.MaxValue)


def varies(expression: Any) -> bool:
    """Whether this is a scalar function of position, and of nothing else that varies."""
    if expression.ufl_shape or expression.ufl_free_indices or not is_positional(expression):
        return False
    terminals = traverse_unique_terminals(expression)
    return any(isinstance(terminal, classes.SpatialCoordinate) for terminal in terminals)


def level_sets(expressions: Iterable[Any]) -> list[Any]:
    """Functions of position on whose zeros the expressions jump or kink, innermost first."""
    found: dict[Any, None] = {}
    for expression in expressions:
        nodes = list(unique_post_traversal(expression))
        clamps = {clamp for node in nodes for clamp in _clamps(node)}
        for node in nodes:
            if isinstance(node, _INEQUALITIES + _EXTREMES) and node not in clamps:
                left, right = node.ufl_operands
                level = left if _is_zero(right) else left - right
            elif isinstance(node, classes.Abs):
                level = node.ufl_operands[0]
            else:
                continue
            if varies(level):
                found.update(dict.fromkeys(filter(varies, _factors(level))))
    return [lowered(level) for level in found]


def peaks(expressions: Iterable[Any]) -> list[Any]:
    """Positive functions of position that are large where the expressions have a peak or front."""
    found: dict[Any, None] = {}
    for expression in expressions:
        for node in unique_post_traversal(expression):
            match node:
                case classes.Exp() | classes.Power() if not _is_low_power(node):
                    peak = abs(node)
                case classes.Division():
                    peak = 1 / abs(node.ufl_operands[1])
                case classes.Tanh() | classes.Erf() | classes.Atan():
                    peak = ufl.exp(-abs(node.ufl_operands[0]))
                case _:
                    continue
            if varies(peak):
                found[peak] = None
    return [lowered(peak) for peak in found]


def _is_low_power(node: Any) -> bool:
    exponent = node.ufl_operands[-1]
    is_written = isinstance(node, classes.Power) and isinstance(exponent, classes.ScalarValue)
    return is_written and 0 <= float(exponent) <= 8


def _is_zero(node: Any) -> bool:
    return isinstance(node, classes.Zero) or (
        isinstance(node, classes.Constant) and not node.ufl_shape and node.value == 0
    )


def _factors(node: Any) -> Iterator[Any]:
    """The zeros of x*y cross, which those of x and of y do not."""
    if isinstance(node, classes.Product | classes.Division):
        for operand in node.ufl_operands:
            yield from _factors(operand)
    else:
        yield node


def _clamps(node: Any) -> Iterator[Any]:
    """The min and max that guard a tanh against overflow: they make no kink."""
    if isinstance(node, classes.Tanh):
        while isinstance(node := node.ufl_operands[0], _EXTREMES):
            if isinstance(node.ufl_operands[1], classes.ScalarValue):
                yield node
