"""Random aggregate queries, over any FROM and WHERE that lineage handles."""

from __future__ import annotations

from differential.dice import Dice
from differential.expressions import COMPARISONS
from differential.paging import add_order, add_paging
from differential.query import Body, Expr, Query, Role, Scope
from differential.schema import Instance
from differential.trees import Trees, select_list

# Each keeps order and maps 0 to 0, so it makes no difference whether it is applied to the values or to their bounds.
_ROUNDINGS = [
    "round({}::numeric, 1)",
    "round({})",
    "floor({})",
    "ceil({})",
    "{}::bigint",
    "{}::numeric(8, 1)",
    "{}::float8",
]


def _call(trees: Trees, scope: Scope) -> tuple[Expr, Role]:
    """One of the aggregates whose range needs no enumeration."""
    dice = trees.dice
    function = dice.feature(
        {"count_rows": 3, "count": 1.5, "count_distinct": 2, "sum": 4, "min": 2, "max": 2, "avg": 3}
    )
    type_ = dice.choice(["int", "int", "numeric"]) if function in ("sum", "avg") else trees.scalar_type()
    argument = trees.value(type_, scope).sql
    text = {"count_rows": "count(*)", "count_distinct": f"count(DISTINCT {argument})"}.get(function)
    text = text or f"{function}({argument})"
    if dice.maybe("filter", 0.2):
        text += f" FILTER (WHERE {trees.condition(scope, nested=0.2)})"
    type_ = "int" if function.startswith("count") else "numeric" if function == "avg" else type_
    return Expr(text, type_).merged(), Role.VALUE if function in ("min", "max", "avg") else Role.TOTAL


def _threshold(trees: Trees, scope: Scope) -> str:
    call, _ = _call(trees, scope)
    return f"{call.sql} {trees.dice.choice(COMPARISONS)} {trees.operand(call.type)}"


def _output(trees: Trees, scope: Scope) -> tuple[Expr, Role]:
    dice = trees.dice
    if dice.maybe("aggregate_comparison", 0.08):
        return Expr(f"({_threshold(trees, scope)})", "bool"), Role.VALUE
    if dice.maybe("other_aggregate", 0.07):
        one, other = (trees.column("int", scope).sql for _ in range(2))
        texts = [f"(max({one}) - min({other}))", f"(sum({one}) * count(*))", f"bit_or({one}::int)"]
        return Expr(dice.choice(texts), "int"), Role.VALUE
    call, role = _call(trees, scope)
    if call.type != "text" and dice.maybe("rounding", 0.2):
        return Expr(dice.choice(_ROUNDINGS).format(call.sql), "numeric", False), role
    return call, role


def _keys(trees: Trees, scope: Scope) -> list[Expr]:
    columns = list(dict.fromkeys(scope.columns))
    keys = trees.dice.sample(columns, min(len(columns), trees.dice.weighted({0: 3, 1: 6, 2: 1})))
    return [Expr(f"({key.sql} % 2)", "int") if key.type == "int" and trees.dice.chance(0.1) else key for key in keys]


def aggregate_query(dice: Dice, instance: Instance) -> Query:
    trees = Trees(dice, instance, dice.choice([1, 1, 1, 2, 2, 3]))
    tail, scope = trees.from_where(Scope())
    keys = _keys(trees, scope)
    shown = [key for key in keys if not dice.maybe("hidden_group_key", 0.12)]
    having = dice.maybe("having", 0.3)
    columns = [(key.merged(), Role.GROUP) for key in shown]
    columns += [_output(trees, scope) for _ in range(dice.choice([0 if having and shown else 1, 1, 1, 2, 3]))]
    if dice.chance(0.2):
        dice.shuffle(columns)

    if keys:
        tail += " GROUP BY " + ", ".join(key.sql for key in keys)
    else:
        dice.features.add("ungrouped")
    if having:
        tests = [_threshold(trees, scope) for _ in range(dice.choice([1, 1, 1, 2]))]
        tail += " HAVING " + dice.choice([" AND ", " OR "]).join(tests)
    outputs = [output for output, _ in columns]
    hidden_keys = [key for key in keys if key not in shown]
    body = Body(f"SELECT {select_list(outputs)}", tail, outputs, [*hidden_keys, Expr("count(*)", "int")])
    query = Query(body, list(hidden_keys), drawn_parameters=trees.parameters, one_row=not keys and not having)
    if keys:
        add_order(trees, query)
        add_paging(trees, query)
    query.roles = [role for _, role in columns] + [Role.GROUP if c in keys else Role.TOTAL for c in query.hidden]

    promised: set[str] = set()
    if not dice.features & {"other_aggregate", "except_all", "intersect_all"}:
        if "aggregate_comparison" not in dice.features:
            promised.add("ranges")
        if not query.hidden:
            promised |= {"answers"} if query.paging else {"answers", "holds", "truth"}
    query.promised = {"hypergraph": frozenset(promised)}
    return query
