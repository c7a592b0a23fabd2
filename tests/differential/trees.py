"""Random query trees over every construct that lineage handles. `enumerated` adds the other constructs."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from differential.dice import Dice
from differential.expressions import COMPARISONS, Expressions
from differential.query import Body, Expr, Scope
from differential.repairs import repairs
from differential.schema import COLUMNS, TYPES, Instance, Layout

_JOINS = {"inner_join": "JOIN", "left_join": "LEFT JOIN", "right_join": "RIGHT JOIN", "full_join": "FULL JOIN"}
_SET_OPERATIONS = {"union": 4, "union_all": 4, "except": 6, "intersect": 5, "except_all": 1, "intersect_all": 1}

# An item of a FROM clause, and what it brings into scope.
Item = tuple[str, Scope]


def select_list(outputs: Sequence[Expr]) -> str:
    return ", ".join(f"{output.sql} AS o{number}" for number, output in enumerate(outputs, 1))


def columns_of(alias: str, outputs: Sequence[Expr]) -> Scope:
    """The columns of a subquery, as seen from outside."""
    return Scope(tuple(replace(output, sql=f"{alias}.o{number}") for number, output in enumerate(outputs, 1)))


class Trees(Expressions):
    """`budget` is how many more relations the query may name, give or take one."""

    def __init__(self, dice: Dice, instance: Instance, budget: int) -> None:
        super().__init__(dice)
        self.instance = instance
        self.budget = budget
        dirty = {row.table for row in instance.rows if row not in repairs(instance)[0]}
        self.relations = {table.name: 12.0 if table.name in dirty else 4.0 for table in instance.tables}
        self.relations |= {view.name: 2.0 for view in instance.views}
        # The second partition has its columns in another order, which the oracle does not imitate.
        self.relations |= {table.parts[0]: 2.0 for table in instance.tables if table.parts}
        self.common_tables: list[tuple[str, Sequence[Expr]]] = []
        self._numbers = itertools.count(1)

    def alias(self, prefix: str = "x") -> str:
        return f"{prefix}{next(self._numbers)}"

    def types(self) -> list[str]:
        """The types of a select list."""
        return [
            "bool" if self.dice.chance(0.1) else self.scalar_type() for _ in range(self.dice.choice([1, 1, 1, 2, 2, 3]))
        ]

    @contextmanager
    def reserving(self, relations: int) -> Iterator[None]:
        """Keeps part of the budget for what comes later."""
        self.budget -= relations
        yield
        self.budget += relations

    # FROM clauses

    def table(self, name: str | None = None) -> Item:
        self.budget -= 1
        name = name or self.dice.weighted(self.relations)
        if name.endswith("_1"):
            partitioned = self.instance.table(name[0]).layout is Layout.PARTITIONED
            self.dice.features.add("one_partition" if partitioned else "table_under_view")
        elif any(view.name == name for view in self.instance.views):
            self.dice.features.add("view")
        alias = self.alias()
        return f"{name} {alias}", Scope(tuple(Expr(f"{alias}.{c}", TYPES[c]) for c in COLUMNS), (alias,))

    def derived(self, body: Body, prefix: str = "") -> Item:
        alias = self.alias()
        return f"{prefix}({body.sql}) {alias}", columns_of(alias, body.outputs)

    def _values(self, scope: Scope) -> Item:
        types, alias = ["int", self.scalar_type()], self.alias()
        rows = [
            [self.column(type_, scope) if self.dice.chance(0.5) else self.constant(type_) for type_ in types]
            for _ in range(self.dice.randint(1, 3))
        ]
        outputs = [Expr("", type_, all(row[i].exact for row in rows)) for i, type_ in enumerate(types)]
        text = ", ".join(f"({row[0].sql}, {row[1].sql})" for row in rows)
        return f"(VALUES {text}) {alias}(o1, o2)", columns_of(alias, outputs)

    def _set_returning(self, type_: str, scope: Scope) -> Expr:
        one, other = self.column(type_, scope), self.column(type_, scope)
        if type_ == "int" and self.dice.chance(0.5):
            return Expr(f"generate_series(1, least({one.sql}, 3))", "int")
        return Expr(f"unnest(ARRAY[{one.sql}, {other.sql}])", type_, one.exact and other.exact)

    def item(self, left: Scope, *, lateral: bool) -> Item:
        """One item; with `lateral` it may refer to the items on its `left`."""
        dice = self.dice
        if self.common_tables and dice.chance(0.6):
            self.budget -= 1
            (name, outputs), alias = dice.choice(self.common_tables), self.alias()
            return f"{name} {alias}", columns_of(alias, outputs)
        if dice.chance(0.72 if self.budget > 0 else 0.9):
            return self.table()
        lateral = lateral and bool(left.columns) and dice.maybe("lateral", 0.5)
        prefix, scope = ("LATERAL ", left.inside()) if lateral else ("", Scope(outer=left.outer))
        rarely = 1 if left.columns else 0.3
        match dice.feature({"subquery": 7 * (self.budget > 0), "values": rarely, "function_in_from": rarely}):
            case "subquery":
                return self.derived(self.query(["int", *self.types()[:2]], scope, correlated=lateral), prefix)
            case "values":
                text, columns = self._values(scope)
                return prefix + text, columns
        call, alias = self._set_returning(self.scalar_type(), scope), self.alias()
        if dice.chance(0.3):
            return f"{call.sql} WITH ORDINALITY {alias}(o1, o2)", columns_of(alias, [call, Expr("", "int")])
        return f"{call.sql} {alias}(o1)", columns_of(alias, [call])

    def _join_using(self) -> Item:
        (left, left_scope), (right, right_scope) = self.table(), self.table()
        join = _JOINS[self.dice.feature(dict.fromkeys(_JOINS, 1))]
        alias, shared = self.alias("j"), self.dice.sample(COLUMNS, self.dice.choice([1, 1, 2]))
        if self.dice.chance(0.3):
            # An alias for the whole join hides the tables within.
            rest = [column for column in COLUMNS if column not in shared]
            outputs = [Expr("", TYPES[column]) for column in shared + rest + rest]
            names = ", ".join(f"o{number + 1}" for number in range(len(outputs)))
            return f"({left} {join} {right} USING ({', '.join(shared)})) {alias}({names})", columns_of(alias, outputs)
        merged = Scope(tuple(Expr(f"{alias}.{column}", TYPES[column]) for column in shared * 3))
        return f"{left} {join} {right} USING ({', '.join(shared)}) AS {alias}", left_scope + right_scope + merged

    def _join(self, text: str, left: Scope) -> Item:
        dice = self.dice
        kind = dice.feature({"inner_join": 8, "left_join": 6, "right_join": 2, "full_join": 2, "cross_join": 1})
        if self.budget > 1 and dice.maybe("nested_join", 0.2):
            first, first_scope = self.table()
            nested, right = self._join(first, Scope(outer=left.outer) + first_scope)
            other = f"({nested})"
        else:
            other, right = self.item(left, lateral=kind not in ("right_join", "full_join"))
        scope = left + right
        # PostgreSQL cannot run a full join without an equality.
        on = self.link(left.columns, right.columns, equality=kind == "full_join")
        if kind == "cross_join" or on is None:
            return f"{text} CROSS JOIN {other}", scope
        if other.startswith("LATERAL") and dice.chance(0.7):
            on = "true"
        elif dice.chance(0.25):
            on += f" AND {self.condition(scope, nested=0.25)}"
        return f"{text} {_JOINS[kind]} {other} ON {on}", scope

    def from_where(self, outer: Scope, *, correlated: bool = False, narrow: bool = False) -> Item:
        """The FROM and WHERE clauses; `narrow` ones fix a column, so that few rows pass."""
        dice = self.dice
        using = self.budget > 1 and dice.maybe("using", 0.08)
        text, first = self._join_using() if using else self.item(outer, lateral=False)
        scope, conditions = outer + first, []
        while self.budget > 0 and dice.chance(0.45):
            text, scope = self._join(text, scope)
        if self.budget > 0 and dice.maybe("comma_join", 0.12):
            other, right = self.item(scope, lateral=True)
            conditions.append(self.link(scope.columns, right.columns))
            text, scope = f"{text}, {other}", scope + right
        if narrow:
            column = dice.choice(scope.columns)
            conditions.append(f"{column.sql} = {self.operand(column.type)}")
        if correlated:
            conditions.append(self.link(scope.columns, scope.outer))
        if self.budget > 0 and dice.chance(0.75):
            conditions.append(self.condition(scope, nested=0.9))
        elif dice.chance(0.35):
            conditions.append(self.condition(scope))
        where = " AND ".join(filter(None, conditions))
        return f" FROM {text}" + (f" WHERE {where}" if where else ""), scope

    # Subqueries in expressions

    def subquery_test(self, scope: Scope) -> str | None:
        if self.budget <= 0:
            return None
        dice, inside = self.dice, scope.inside()
        form = dice.feature({"exists": 4, "not_exists": 5, "in": 3, "not_in": 3, "any": 1.5, "all": 2, "row_in": 1.5})
        if form.endswith("exists"):
            if dice.chance(0.75):
                query = "SELECT" + self.from_where(inside, correlated=dice.chance(0.9))[0]
            else:
                query = self.query(self.types(), inside, correlated=True).sql
            return f"{'NOT ' * (form == 'not_exists')}EXISTS ({query})"
        types = [self.scalar_type() for _ in range(2 if form == "row_in" else 1)]
        query = self.query(types, inside, correlated=dice.chance(0.3)).sql
        left = ", ".join(self.value(type_, scope, plain=0.85).sql for type_ in types)
        if form == "row_in":
            return f"({left}) {dice.choice(['IN', 'IN', 'NOT IN', 'NOT IN', '< ANY', '<> ALL', '>= ALL'])} ({query})"
        comparison = f"{dice.choice(COMPARISONS)} " if form in ("any", "all") else ""
        return f"{left} {comparison}{form.upper().replace('_', ' ')} ({query})"

    def scalar_subquery(self, type_: str, scope: Scope) -> Expr | None:
        return None

    # Queries

    def select(self, types: Sequence[str], outer: Scope, *, correlated: bool = False, top: bool = False) -> Body:
        dice = self.dice
        with self.reserving(int("bool" in types)):
            tail, scope = self.from_where(outer, correlated=correlated)
        outputs = [self.value(type_, scope) for type_ in types]
        if dice.maybe("function_in_select", 0.025):
            outputs[-1] = self._set_returning(types[-1], scope)
        if top and scope.rows and dice.maybe("whole_row", 0.05):
            outputs[-1] = Expr(dice.choice(["{}", "to_jsonb({})"]).format(dice.choice(scope.rows)), "row")
        columns = select_list(outputs)
        if top and len(outputs) > 1 and dice.maybe("repeated_name", 0.08):
            columns = ", ".join(f"{output.sql} AS same" for output in outputs)
        if dice.maybe("distinct", 0.15):
            return Body(f"SELECT DISTINCT {columns}", tail, [output.merged() for output in outputs])
        return Body(f"SELECT {columns}", tail, outputs, scope.columns)

    def _set_operation(self, types: Sequence[str], outer: Scope, correlated: bool) -> Body:
        operation = self.dice.feature(_SET_OPERATIONS)
        with self.reserving(1):
            left = self.query(types, outer, correlated=correlated)
        right = self.query(types, outer, correlated=correlated and self.dice.chance(0.5))
        outputs = [
            replace(one, exact=one.exact and two.exact) for one, two in zip(left.outputs, right.outputs, strict=True)
        ]
        if operation != "union_all":
            outputs = [output.merged() for output in outputs]
        return Body(f"({left.sql}) {operation.upper().replace('_', ' ')} ({right.sql})", "", outputs)

    def query(self, types: Sequence[str], outer: Scope, *, correlated: bool = False, top: bool = False) -> Body:
        """Any query with those output types; a `correlated` one compares a column with one of `outer`."""
        dice = self.dice
        if self.budget > 1 and dice.chance(0.25):
            return self._set_operation(types, outer, correlated)
        if self.budget > 1 and dice.maybe("with", 0.1):
            with self.reserving(1):
                common = self.query(["int", *self.types()[:2]], outer)
            name = self.alias("w")
            self.common_tables.append((name, common.outputs))
            body = self.select(types, outer, correlated=correlated, top=top)
            self.common_tables.pop()
            hint = dice.choice(["", "", "MATERIALIZED ", "NOT MATERIALIZED "])
            return replace(body, head=f"WITH {name} AS {hint}({common.sql}) {body.head}")
        return self.select(types, outer, correlated=correlated, top=top)
