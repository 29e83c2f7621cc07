"""What a mesh must know about the data: where it jumps, and where it may have a narrow peak."""

from collections import Counter
from collections.abc import Iterable, Iterator

import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from goalfem.formulas.evaluate import is_positional, lowered
from goalfem.typing import Condition, Expr

_INEQUALITIES = (classes.LT, classes.LE, classes.GT, classes.GE)
_EXTREMES = (classes.MinValue, classes.MaxValue)
_NUMBERS = (classes.ScalarValue, classes.Constant)
_TANH_SATURATES = 19.1  # from here on tanh is 1 in floating point


def varies(expression: Expr) -> bool:
    """Whether this is a scalar function of position, and of nothing else that varies."""
    if expression.ufl_shape or expression.ufl_free_indices or not _can_evaluate(expression):
        return False
    terminals = traverse_unique_terminals(expression)
    return any(isinstance(terminal, classes.SpatialCoordinate) for terminal in terminals)


def level_sets(expressions: Iterable[Expr]) -> list[Expr]:
    """Functions of position on whose zeros the expressions jump or kink, innermost first."""
    return [function for function, _ in guarded_level_sets(expressions)]


def guarded_level_sets(expressions: Iterable[Expr]) -> list[tuple[Expr, list[Expr]]]:
    """Each of the `level_sets`, with its guards: where all are constant, its zeros do not matter.

    So "x < 1 and y < 1" guards the line x = 1, of which only a half is a jump. With no guards,
    all zeros matter. atan2(y, x) jumps on the half of y = 0 where x < 0.
    """
    found: dict[Expr, dict[Expr | None, None]] = {}
    held: Counter[Expr | None] = Counter()
    for expression in expressions:
        nodes = list(unique_post_traversal(expression))
        clamps = {clamp for node in nodes for clamp in _clamps(node)}
        switches = {node: own for node in nodes if node not in clamps and (own := _zeros_of(node))}
        around = _piecewise_constants_around(nodes) if switches else {}
        for node, functions in switches.items():
            for function in functions:
                found.setdefault(function, {}).update(around[node])
        for angle in filter(varies, _angles(expression)):
            height, width = angle.ufl_operands
            side = ufl.conditional(ufl.lt(width, 0), ufl.conditional(ufl.lt(height, 0), 1, 2), 0)
            for function in filter(varies, _factors(height)):
                found.setdefault(function, {})[side] = None
                held[side] += 1  # it guards even a single level set
    held.update(guard for guards in found.values() for guard in guards)
    return [
        (
            lowered(_unclamped(function)),
            [lowered(guard) for guard in guards if guard is not None]
            if None not in guards and all(held[guard] > 1 for guard in guards)
            else [],
        )
        for function, guards in found.items()
    ]


def _zeros_of(node: Expr) -> list[Expr]:
    """The functions of position at whose zeros this one node switches."""
    if isinstance(node, _INEQUALITIES + _EXTREMES):
        left, right = node.ufl_operands
        function = left if _is_zero(right) else right if _is_zero(left) else left - right
    elif isinstance(node, classes.Abs):
        function = node.ufl_operands[0]
    else:
        return []
    if not varies(function):
        return []
    # An angle's level sets end at its apex, which the zeros of its arguments mark.
    whole = (*(side for angle in _angles(function) for side in angle.ufl_operands), function)
    return [factor for each in whole for factor in _factors(each) if varies(factor)]


def _piecewise_constants_around(nodes: list[Expr]) -> dict[Expr, dict[Expr | None, None]]:
    """For each node, the outermost piecewise constant on each path to it, or None for none.

    The nodes are those of one expression, with operands first.
    """
    constants: set[Expr] = set()
    for node in nodes:
        if isinstance(node, classes.Condition):
            is_constant = _can_evaluate(node)
        elif isinstance(node, classes.Conditional | classes.Sum | classes.Product):
            is_constant = constants.issuperset(node.ufl_operands)
        else:
            is_constant = isinstance(node, classes.ScalarValue | classes.Zero | classes.Constant)
        if is_constant and not node.ufl_shape and not node.ufl_free_indices:
            constants.add(node)
    around: dict[Expr, dict[Expr | None, None]] = {nodes[-1]: {None: None}}
    for node in reversed(nodes):
        if node in constants:
            around[node] = {node if outer is None else outer: None for outer in around[node]}
        for operand in node.ufl_operands:
            around.setdefault(operand, {}).update(around[node])
    return around


def singular_bases(expressions: Iterable[Expr]) -> list[Expr]:
    """Functions of position at whose zeros a root, power, logarithm or quotient is singular."""
    bases = (n.ufl_operands[isinstance(n, classes.Division)] for n in _singular_nodes(expressions))
    found = dict.fromkeys(factor for base in bases for factor in _factors(base))
    return [lowered(base) for base in found if varies(base)]


def singular_parts(expressions: Iterable[Expr]) -> list[Expr]:
    """Those roots, powers and logarithms themselves, and the reciprocals of the divisors."""
    found = dict.fromkeys(
        node if varies(node) or not isinstance(node, classes.Division) else 1 / node.ufl_operands[1]
        for node in _singular_nodes(expressions)
    )
    return [lowered(part) for part in found if varies(part)]


def has_poles(expressions: Iterable[Expr], u: Expr) -> bool:
    """Whether there is a logarithm of, or a division by, a function of u."""
    for expression in expressions:
        with_u = depending_on(u, expression)
        for node in _singular_nodes([expression]):
            base = node.ufl_operands[isinstance(node, classes.Division)]
            last = node.ufl_operands[-1]
            is_root = isinstance(node, classes.Sqrt) or (
                isinstance(node, classes.Power) and isinstance(last, _NUMBERS) and float(last) > 0
            )
            if base in with_u and not is_root:
                return True
    return False


def _singular_nodes(expressions: Iterable[Expr]) -> Iterator[Expr]:
    for node in (node for each in expressions for node in unique_post_traversal(each)):
        if isinstance(node, classes.Sqrt | classes.Ln | classes.Division) or (
            isinstance(node, classes.Power) and not _is_polynomial_power(node)
        ):
            yield node


def peaks(expressions: Iterable[Expr]) -> list[Expr]:
    """Positive functions of position that are large where the expressions have a peak or front."""
    found: dict[Expr, None] = {}
    for expression in expressions:
        nodes = list(unique_post_traversal(expression))
        divisors = [node.ufl_operands[1] for node in nodes if isinstance(node, classes.Division)]
        below = {part for divisor in divisors for part in unique_post_traversal(divisor)}
        for node, guards in _guarded(expression):
            match node:
                case classes.Tanh() | classes.Erf() | classes.Atan():
                    peak = _front(node)
                case classes.Exp() if node in below:  # as in 1/(1 + exp(x/width))
                    peak = _front(node)
                case classes.Exp() | classes.Power() | classes.Sinh() | classes.Cosh() if (
                    node not in below and not _is_low_power(node)
                ):
                    peak = abs(node)
                case classes.Division():
                    peak = 1 / abs(node.ufl_operands[1])
                case _:
                    continue
            if varies(peak):
                for guard in guards:
                    peak = ufl.conditional(guard, peak, 0.0)
                found[peak] = None
    return [lowered(peak) for peak in found]


def steps(expressions: Iterable[Expr]) -> list[tuple[Expr, Expr]]:
    """Functions of position on whose zeros the expressions may have a smooth step or a ridge.

    With each comes the distance from those zeros, in widths of that front.
    """
    found: dict[Expr, Expr] = {}
    for node in (node for each in expressions for node, _ in _guarded(each)):
        if isinstance(node, classes.Tanh | classes.Erf | classes.Atan | classes.Cosh | classes.Exp):
            inner = _unclamped(node).ufl_operands[0]
            if varies(inner):
                factors = list(filter(varies, _factors(inner)))
                is_squared = isinstance(node, classes.Exp) and _has_square(inner)
                found |= dict.fromkeys(factors, ufl.sqrt(abs(inner)) if is_squared else abs(inner))
    return [(lowered(level_set), lowered(distance)) for level_set, distance in found.items()]


def _has_square(node: Expr) -> bool:
    if isinstance(node, classes.Product | classes.Division):
        first, second = node.ufl_operands
        return (varies(first) and (first == second or _has_square(first))) or (
            varies(second) and _has_square(second)
        )
    return isinstance(node, classes.Power)


def oscillations(expressions: Iterable[Expr], u: Expr) -> list[Expr]:
    """The phases, as functions of position, of the sines and cosines in coefficients of u."""
    found: dict[Expr, None] = {}
    for expression in expressions:
        if not any(
            isinstance(n, classes.Sin | classes.Cos) for n in unique_post_traversal(expression)
        ):
            continue
        factors = _coefficients(expression, u)
        inner = (node for factor in factors for node in unique_post_traversal(factor))
        found |= {
            n.ufl_operands[0]: None for n in inner if isinstance(n, classes.Sin | classes.Cos)
        }
    # No refining narrows the angle of a cell at its apex.
    return [lowered(phase) for phase in found if varies(phase) and not _angles(phase)]


def singular_coefficients(expressions: Iterable[Expr], u: Expr) -> list[Expr]:
    """The coefficients of u that are functions of position, and have `singular_bases`."""
    pending = [c for each in expressions if singular_bases([each]) for c in _coefficients(each, u)]
    found: dict[Expr, None] = {}
    while pending:
        if not singular_bases([node := pending.pop()]):
            continue
        if varies(node):
            found[node] = None
        else:  # such as a matrix, or a product with the test function
            pending += node.ufl_operands
    return [lowered(each) for each in found]


def _coefficients(expression: Expr, u: Expr) -> list[Expr]:
    """The parts without u that are combined with one that has it, but not merely added."""
    with_u = depending_on(u, expression)
    return [
        operand
        for node in with_u
        if not isinstance(node, classes.Sum | classes.ListTensor | classes.Conditional)
        for operand in node.ufl_operands
        if operand not in with_u
    ]


def depending_on(u: Expr, expression: Expr) -> dict[Expr, None]:
    """An ordered set of u and the nodes that contain it, with operands first."""
    found: dict[Expr, None] = {u: None}
    for node in unique_post_traversal(expression):
        if not found.keys().isdisjoint(node.ufl_operands):
            found[node] = None
    return found


def _angles(expression: Expr) -> list[Expr]:
    return [node for node in unique_post_traversal(expression) if isinstance(node, classes.Atan2)]


def _can_evaluate(expression: Expr) -> bool:
    nodes = unique_post_traversal(expression)
    return is_positional(expression) and not any(
        isinstance(n, classes.BesselFunction) for n in nodes
    )


def _guarded(expression: Expr) -> Iterator[tuple[Expr, tuple[Condition, ...]]]:
    """Each node, with the conditions on position under which its value is used."""
    seen: dict[Expr, set[tuple[Condition, ...]]] = {}
    pending: list[tuple[Expr, tuple[Condition, ...]]] = [(expression, ())]
    while pending:
        node, guards = pending.pop()
        before = seen.setdefault(node, set())
        guards = guards if len(before) < 4 else ()  # or a shared node could have countless paths
        if guards in before or () in before:
            continue
        before.add(guards)
        yield node, guards
        operands = node.ufl_operands
        if isinstance(node, classes.Conditional) and _can_evaluate(test := operands[0]):
            pending += [(operands[1], (*guards, test)), (operands[2], (*guards, ufl.Not(test)))]
        else:
            pending += [(operand, guards) for operand in operands]


def _front(step: Expr) -> Expr:
    """A peak where a step is steep. Its floor makes nothing of the tails of a step far away."""
    return ufl.exp(-abs(step.ufl_operands[0])) + 1e-9


def _is_low_power(node: Expr) -> bool:
    exponent = node.ufl_operands[-1]
    is_written = isinstance(node, classes.Power) and isinstance(exponent, classes.ScalarValue)
    return is_written and 0 <= float(exponent) <= 8


def _is_polynomial_power(node: Expr) -> bool:
    exponent = node.ufl_operands[1]
    return isinstance(exponent, _NUMBERS) and (value := float(exponent)) >= 0 and value.is_integer()


def _is_zero(node: Expr) -> bool:
    return isinstance(node, classes.Zero) or (
        isinstance(node, classes.Constant) and not node.ufl_shape and node.value == 0
    )


def _factors(node: Expr) -> Iterator[Expr]:
    """The zeros of x*y cross, which those of x and of y do not."""
    if isinstance(node, classes.Product | classes.Division):
        for operand in node.ufl_operands:
            yield from _factors(operand)
    elif isinstance(node, classes.Power | classes.Sqrt):
        yield from _factors(node.ufl_operands[0])
    else:
        yield node


def _clamps(node: Expr) -> Iterator[Expr]:
    """The min and max that guard a tanh against overflow: they make no kink."""
    if isinstance(node, classes.Tanh):
        while isinstance(node := node.ufl_operands[0], _EXTREMES):
            limit = node.ufl_operands[1]
            if not isinstance(limit, classes.ScalarValue) or abs(float(limit)) < _TANH_SATURATES:
                return
            yield node


def _unclamped(expression: Expr) -> Expr:
    clamps = {clamp for node in unique_post_traversal(expression) for clamp in _clamps(node)}

    def rebuild(node: Expr, *operands: Expr) -> Expr:
        if node in clamps:
            return operands[0]
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return map_expr_dag(rebuild, expression) if clamps else expression
