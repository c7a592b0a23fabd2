"""The kinds of query that a case can have, each with the strategies that must be able to answer it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from differential.dice import Dice
from differential.enumerated import ENUMERATED, EnumeratedTrees
from differential.paging import add_order, add_paging, sort_by
from differential.query import Body, Expr, Query, Scope
from differential.schema import COLUMNS, TYPES, Dependency, Instance, Layout, constant
from differential.trees import Trees, select_list

_BY_LINEAGE = frozenset({"answers", "possible", "classify", "holds", "truth", "why_not", "explain", "mode"})
_BY_REWRITING = frozenset({"answers", "explain", "rewrite"})


def _finish(trees: Trees, query: Query, *, rewritable: bool = False) -> Query:
    """Adds order and paging, and says what is promised."""
    if not query.one_row:
        if not query.order:
            add_order(trees, query)
        add_paging(trees, query)
    query.drawn_parameters = trees.parameters
    promised = {}
    if not trees.dice.features & (ENUMERATED | {"except_all", "intersect_all"}):
        # For a true/false query, paging acts inside each repair, like an inner LIMIT.
        promised["hypergraph"] = _BY_LINEAGE - {"holds", "truth"} if query.paging else _BY_LINEAGE
    if rewritable and not query.hidden:
        trees.dice.features.add("rewritable")
        promised["rewrite"] = _BY_REWRITING | {"holds"} if query.one_row else _BY_REWRITING
    query.promised = promised
    return query


def _sentence(trees: Trees, condition: str, *, rewritable: bool = False) -> Query:
    body = Body(f"SELECT {condition} AS o1", "", [Expr(condition, "bool")])
    return _finish(trees, Query(body, one_row=True), rewritable=rewritable)


def _combine(dice: Dice, tests: Sequence[str]) -> str:
    """A random formula of AND, OR and NOT that uses each test once."""
    if len(tests) == 1:
        return f"NOT {tests[0]}" if dice.chance(0.3) else tests[0]
    cut = dice.randrange(1, len(tests))
    text = f"({_combine(dice, tests[:cut])} {dice.choice(['AND', 'OR', 'OR'])} {_combine(dice, tests[cut:])})"
    return f"NOT {text}" if dice.chance(0.15) else text


def _any_query(trees: Trees) -> Query:
    return _finish(trees, Query(trees.query(trees.types(), Scope(), top=True)))


def tree(dice: Dice, instance: Instance) -> Query:
    """Anything that lineage handles."""
    budget = dice.weighted({1: 0.5, 2: 8, 3: 7, 4: 3, 5: 1})
    if any(not instance.constraints_on(table.name) for table in instance.tables) and dice.chance(0.2):
        return _any_query(EnumeratedTrees(dice, instance, budget, opaque=True))
    return _any_query(Trees(dice, instance, budget))


def whole_table(dice: Dice, instance: Instance) -> Query:
    """`TABLE r` and `SELECT *`."""
    trees = Trees(dice, instance, 1)
    table, scope = trees.table()
    if dice.chance(0.4):
        return _finish(trees, Query(Body(f"TABLE {table.split()[0]}", "", scope.columns)))
    return _finish(trees, Query(Body("SELECT *", f" FROM {table} WHERE {trees.condition(scope)}", scope.columns)))


def enumerated(dice: Dice, instance: Instance) -> Query:
    """A tree that is likely to need enumeration."""
    trees = EnumeratedTrees(dice, instance, dice.choice([1, 2, 2, 3, 3]), opaque=False)
    if not dice.maybe("distinct_on", 0.12):
        return _any_query(trees)
    # Here one ORDER BY both picks each repair's rows and sorts the answers.
    tail, scope = trees.from_where(Scope())
    key, outputs = dice.choice(scope.columns), [trees.value(type_, scope) for type_ in trees.types()]
    merged = [output.merged() for output in outputs]
    query = Query(Body(f"SELECT DISTINCT ON ({key.sql}) {select_list(outputs)}", tail, merged))
    for column in (key, *range(query.width)):
        sort_by(trees, query, column)
    return _finish(trees, query)


def sentence(dice: Dice, instance: Instance) -> Query:
    """A true/false query made of subqueries."""
    trees, tests = Trees(dice, instance, 0), []
    for _ in range(dice.choice([1, 1, 2, 2, 3])):
        trees.budget = dice.choice([1, 2, 2])
        if dice.chance(0.25):
            tests.append(f"({trees.subquery_test(Scope())})")
            continue
        tests.append(f"EXISTS (SELECT{trees.from_where(Scope(), narrow=True)[0]})")
    return _sentence(trees, _combine(dice, tests))


def ground_sentence(dice: Dice, instance: Instance) -> Query:
    """Theorem 1: each test fixes every column of one table."""
    tests = []
    for _ in range(dice.choice([1, 2, 2, 3, 3, 4])):
        row = dice.choice(instance.rows)
        values = dict(row.values)
        if dice.chance(0.12):
            column = dice.choice(COLUMNS)
            values[column] = dice.value(column)
        where = " AND ".join(f"{c} IS NULL" if v is None else f"{c} = {constant(v)}" for c, v in values.items())
        tests.append(f"EXISTS (SELECT FROM {row.table} WHERE {where})")
    return _sentence(Trees(dice, instance, 0), _combine(dice, tests))


def one_table(dice: Dice, instance: Instance) -> Query:
    """Theorem 2: selection and projection of a table that has a single key or dependency."""
    trees, name = Trees(dice, instance, 0), dice.choice(instance.constraints).tables[0]
    table, scope = trees.table(name)
    rewritable = name not in instance.preferences and "foreign_keys" not in dice.features
    if dice.chance(0.25):
        return _sentence(trees, f"EXISTS (SELECT FROM {table} WHERE {trees.condition(scope)})", rewritable=rewritable)
    outputs = [trees.value(type_, scope) for type_ in trees.types()]
    tail = f" FROM {table}" + (f" WHERE {trees.condition(scope)}" if dice.chance(0.6) else "")
    if dice.maybe("distinct", 0.2):
        body = Body(f"SELECT DISTINCT {select_list(outputs)}", tail, [output.merged() for output in outputs])
    else:
        body = Body(f"SELECT {select_list(outputs)}", tail, outputs, scope.columns)
    return _finish(trees, Query(body), rewritable=rewritable)


def attacks_are_acyclic(keys: Mapping[str, set[str]], variables: Mapping[str, set[str]]) -> bool:
    """The test of Koutris and Wijsen. Both arguments are by table, and leave out the output variables."""

    def attacked(table: str) -> set[str]:
        determined, others = set(keys[table]), [other for other in keys if other != table]
        for _ in others:
            determined.update(*(variables[other] for other in others if keys[other] <= determined))
        reached = {table}
        for _ in others:
            reached |= {other for other in others for one in reached if variables[one] & variables[other] - determined}
        return reached - {table}

    # An attack graph that has a cycle has one of two tables.
    return not any(table in attacked(other) for table in keys for other in attacked(table))


def key_join(dice: Dice, instance: Instance) -> Query:
    """A join without self-joins, of tables that have one key each or no constraint."""
    trees = Trees(dice, instance, 0)
    names = dice.sample([table.name for table in instance.tables], dice.choice([2, 2, 3]))
    keys = {c.table: c.left for c in instance.constraints if isinstance(c, Dependency) and c.table in names}
    variable = {(name, column): f"{name}.{column}" for name in names for column in COLUMNS}
    conditions: list[str] = []
    same_types = True
    links = [(dice.choice(names[:position]), names[position]) for position in range(1, len(names))]
    if dice.chance(0.25):
        links.append((names[-1], names[0]))
    for other, name in links:
        along_key = name in keys and dice.chance(0.65)
        for column in keys[name] if along_key else [dice.choice(COLUMNS)]:
            partner = dice.choice([c for c in COLUMNS if TYPES[c] == TYPES[column]])
            conditions.append(f"{other}.{partner} = {name}.{column}")
            same_types &= instance.table(other).type_of(partner) == instance.table(name).type_of(column)
            old, new = variable[name, column], variable[other, partner]
            variable = {place: new if was == old else was for place, was in variable.items()}
    if dice.chance(0.4):
        name = dice.choice(names)
        conditions.append(trees.condition(Scope(tuple(Expr(f"{name}.{c}", TYPES[c]) for c in COLUMNS))))
    shown = [] if dice.chance(0.15) else dice.sample(list(variable), dice.choice([1, 1, 2]))

    free = {variable[place] for place in shown}
    # A table without constraints is one whose key is all its columns.
    key_variables = {name: {variable[name, c] for c in keys.get(name, COLUMNS)} - free for name in names}
    acyclic = attacks_are_acyclic(key_variables, {name: {variable[name, c] for c in COLUMNS} - free for name in names})
    not_null = all(
        table.layout not in (Layout.UNION_VIEW, Layout.MATERIALIZED) and table.not_null.issuperset(keys[table.name])
        for table in map(instance.table, keys)
    )
    dice.features |= {
        "acyclic_attacks" if acyclic else "cyclic_attacks",
        "not_null_keys" if not_null else "nullable_keys",
    }
    rewritable = acyclic and not_null and same_types and not instance.preferences and "only_keys" in dice.features

    tail = f" FROM {', '.join(names)} WHERE {' AND '.join(conditions)}"
    if not shown:
        return _sentence(trees, f"EXISTS (SELECT{tail})", rewritable=rewritable)
    outputs = [Expr(f"{name}.{column}", TYPES[column]) for name, column in shown]
    return _finish(trees, Query(Body(f"SELECT {select_list(outputs)}", tail, outputs)), rewritable=rewritable)
