"""The table of rules, and the one place that refuses a primitive or a parameter.

A parameter may change what a primitive computes: `x.at[i].apply(f)` is the same `scatter` as
`x.at[i].set(y)`. So a rule names the parameters that it knows, and any other makes it step aside.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxnewton._cpu.graph import Unsupported

# It takes the `Arrays`, the equation and its operands, and returns an array or a list of them.
Translation = Callable[..., Any]
# These say where an array lies, or how its type is promoted while tracing. Neither is a value.
_NO_EFFECT = frozenset({"sharding", "out_sharding", "weak_type"})


class Rule(NamedTuple):
    translate: Translation
    # For each parameter that it knows, a test of the values that it understands.
    parameters: dict[str, Callable[[Any], bool]]


RULES: dict[str, Rule] = {}


def rule(
    *names: str, knows: str = "", **only_if: Callable[[Any], bool]
) -> Callable[[Translation], Translation]:
    """It `knows` every value of some parameters, and those of others `only_if` they pass a test."""

    def register(function: Translation) -> Translation:
        parameters = dict.fromkeys(knows.split(), lambda _: True) | only_if
        RULES.update(dict.fromkeys(names, Rule(function, parameters)))
        return function

    return register


def rule_for(equation: Any) -> Translation:
    name = equation.primitive.name
    if name not in RULES or equation.effects:
        raise Unsupported(f"the primitive {name} has no translation")
    translate, known = RULES[name]
    for key, value in equation.params.items():
        if key not in _NO_EFFECT and not (key in known and known[key](value)):
            shown = " ".join(str(value).split())
            raise Unsupported(f"the primitive {name} has no translation with {key}={shown:.60}")
    return translate
