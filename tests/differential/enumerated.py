"""Query trees that also hold the constructs which only `enumerate` answers, in deterministic forms.

Over tables without constraints the same constructs are opaque to lineage, and must not force enumeration.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from differential.dice import Dice
from differential.query import Body, Expr, Scope
from differential.schema import TYPES, Dependency, Instance
from differential.trees import Item, Trees, columns_of, select_list

ENUMERATED = frozenset(
    {"window", "inner_limit", "distinct_on", "inner_aggregate", "rollup", "recursive", "scalar_subquery"}
)


class EnumeratedTrees(Trees):
    """With `opaque`, these constructs range over tables without constraints only."""

    def __init__(self, dice: Dice, instance: Instance, budget: int, *, opaque: bool) -> None:
        super().__init__(dice, instance, budget)
        self.opaque = opaque

    @contextmanager
    def _construct(self) -> Iterator[None]:
        if not self.opaque:
            yield
            return
        saved = self.relations, self.common_tables, set(self.dice.features)
        self.relations = {t.name: 1 for t in self.instance.tables if not self.instance.constraints_on(t.name)}
        self.common_tables = []
        yield
        self.relations, self.common_tables, features = saved
        self.dice.features = features | {"opaque"} | (self.dice.features & {"parameters", "ungrouped"})

    def _aggregate(self, type_: str, scope: Scope) -> Expr:
        # An aggregate over outer columns alone would belong to the outer query.
        argument = self.value(type_, scope.local(), subqueries=False).sql
        calls = {
            "int": ["count(*)", "count({})", "count(DISTINCT {})", "sum({})", "min({})", "max({})"],
            "text": ["min({})", "max({})", "string_agg({0}, '' ORDER BY {0})"],
            "numeric": ["sum({})", "max({})", "round(avg({}), 2)"],
            "bool": ["bool_and({})", "bool_or({})"],
        }
        return Expr(self.dice.choice(calls[type_]).format(argument), type_).merged()

    def _grouped(self, types: Sequence[str], tail: str, scope: Scope, rollup: bool) -> Body:
        keys = self.dice.sample(scope.columns, min(len(scope.columns), self.dice.choice([rollup, 1, 1, 2])))
        outputs = []
        for type_ in types:
            unused = [key.merged() for key in keys if key.type == type_ and key.merged() not in outputs]
            outputs.append(unused[0] if unused and self.dice.chance(0.7) else self._aggregate(type_, scope))
        if keys:
            listed = ", ".join(key.sql for key in keys)
            tail += f" GROUP BY ROLLUP ({listed})" if rollup else f" GROUP BY {listed}"
        else:
            self.dice.features.add("ungrouped")
        if self.dice.chance(0.25):
            tail += f" HAVING count(*) {self.dice.choice(['> 1', '= 1', '< 3'])}"
        return Body(f"SELECT {select_list(outputs)}", tail, outputs)

    def _window(self, scope: Scope) -> Expr:
        call = self.dice.choice(["count(*)", "rank()", "dense_rank()", f"sum({self.column('int', scope).sql})"])
        partition, order = (self.dice.choice(scope.columns).sql for _ in range(2))
        window = self.dice.choice([f"PARTITION BY {partition}", f"ORDER BY {order}", ""])
        return Expr(f"{call} OVER ({window})", "int")

    def _enumerated_select(self, types: Sequence[str], outer: Scope, correlated: bool, top: bool) -> Body:
        dice = self.dice
        # At the top, ORDER BY and LIMIT would page the answers.
        inner = 0 if top else 3
        form = dice.feature(
            {
                "window": 3 * ("int" in types),
                "inner_limit": inner,
                "distinct_on": inner,
                "inner_aggregate": 3,
                "rollup": 1,
            }
        )
        tail, scope = self.from_where(outer, correlated=correlated)
        if form in ("inner_aggregate", "rollup"):
            return self._grouped(types, tail, scope, form == "rollup")
        outputs = [self.value(type_, scope) for type_ in types]
        if form == "window":
            outputs[types.index("int")] = self._window(scope)
            return Body(f"SELECT {select_list(outputs)}", tail, outputs, scope.columns)
        # Sorting by every output leaves only equal rows to choose from.
        order = ", ".join(f"{number + 1}{dice.choice(['', ' DESC'])}" for number in range(len(outputs)))
        merged = [output.merged() for output in outputs]
        if form == "distinct_on":
            key = dice.choice(scope.columns).sql
            return Body(f"SELECT DISTINCT ON ({key}) {select_list(outputs)}", f"{tail} ORDER BY {key}, {order}", merged)
        paging = dice.choice(["LIMIT 1", "LIMIT 2", "OFFSET 1", "LIMIT 2 OFFSET 1", "FETCH FIRST 1 ROW WITH TIES"])
        return Body(f"SELECT {select_list(outputs)}", f"{tail} ORDER BY {order} {paging}", merged)

    def select(self, types: Sequence[str], outer: Scope, *, correlated: bool = False, top: bool = False) -> Body:
        if (top and self.opaque) or not self.dice.chance(0.25 if top else 0.5):
            return super().select(types, outer, correlated=correlated, top=top)
        with self._construct():
            return self._enumerated_select(types, outer, correlated, top)

    def _recursive(self) -> Item:
        (start, first), (step, second) = self.table(), self.table()
        name, alias = self.alias("w"), self.alias()
        source, target = self.dice.sample(second.columns[:2], 2)
        query = (
            f"WITH RECURSIVE {name}(o1) AS (SELECT {first.columns[0].sql}::int FROM {start}"
            f" WHERE {self.condition(first, subqueries=False)}"
            f" UNION SELECT {target.sql}::int FROM {name} JOIN {step} ON {source.sql} = {name}.o1) TABLE {name}"
        )
        return f"({query}) {alias}", columns_of(alias, [Expr("", "int")])

    def item(self, left: Scope, *, lateral: bool) -> Item:
        if self.budget > 0 and self.dice.chance(0.07):
            with self._construct():
                self.dice.features.add("recursive")
                return self._recursive()
        if self.budget > 0 and self.dice.chance(0.2):
            return self.derived(self.select(["int", *self.types()[:1]], Scope(outer=left.outer)))
        return super().item(left, lateral=lateral)

    def _lookup(self, type_: str, scope: Scope) -> Expr | None:
        """A lookup by key, which has one row in each repair although the stored rows may give it several."""
        keys = [c for c in self.instance.constraints if isinstance(c, Dependency) and c.right is None]
        if self.opaque or not keys or self.dice.chance(0.6):
            return None
        key = self.dice.choice(keys)
        table, inner = self.table(key.table)
        where = " AND ".join(f"{inner.rows[0]}.{c} = {self.column(TYPES[c], scope).sql}" for c in key.left)
        return Expr(f"(SELECT {self.column(type_, inner).sql} FROM {table} WHERE {where})", type_)

    def scalar_subquery(self, type_: str, scope: Scope) -> Expr | None:
        if self.budget <= 0 or not self.dice.chance(0.25):
            return None
        with self._construct():
            self.dice.features.add("scalar_subquery")
            if lookup := self._lookup(type_, scope):
                return lookup
            tail, inner = self.from_where(scope.inside(), correlated=self.dice.chance(0.7))
            if self.dice.chance(0.7):
                return Expr(f"(SELECT {self._aggregate(type_, inner).sql}{tail})", type_).merged()
            return Expr(f"(SELECT {self.column(type_, inner).sql}{tail} ORDER BY 1 LIMIT 1)", type_).merged()
