"""Query trees with what reports are made of: frames, ratios, thresholds on aggregates, medians and grouping sets."""

from __future__ import annotations

from collections.abc import Sequence

from differential import shapes
from differential.dice import Dice
from differential.enumerated import EnumeratedTrees
from differential.query import Body, Expr, Query, Scope
from differential.schema import Instance
from differential.trees import select_list


class ReportTrees(EnumeratedTrees):
    """Each construct is written so that ties in its order cannot change the result."""

    def _aggregate(self, type_: str, scope: Scope) -> Expr:
        one, other = (self.column("int", scope.local()).sql for _ in range(2))
        calls = {
            "int": [
                f"percentile_disc(0.5) WITHIN GROUP (ORDER BY {one})",
                f"(sum({one}) - count({other}))",
                f"(max({one}) - min({other}))",
                f"sum(DISTINCT {one})",
                f"sum({one}) FILTER (WHERE {other} > 1)",
                f"(array_agg({one} ORDER BY {one} DESC))[1]",
                f"(sum({one}) / nullif(count({other}), 0))::bigint",
                f"abs(coalesce(sum({one}), 0) - 4)",
            ],
            "numeric": [
                f"round(sum({one})::numeric / nullif(sum({other}), 0), 3)",
                f"round(1.2 * avg({one}), 2)",
                f"round(var_pop({one}), 2)",
                f"round(sum({one}::float8)::numeric, 1)",
            ],
            "bool": [f"(sum({one}) > 2 * count(*))", f"(avg({one}) <= min({other}))"],
        }.get(type_)
        if calls and self.dice.chance(0.5):
            return Expr(self.dice.choice(calls), type_).merged()
        return super()._aggregate(type_, scope)

    def _window(self, scope: Scope) -> Expr:
        dice, value = self.dice, self.column("int", scope).sql
        partition, order = (dice.choice(scope.columns).sql for _ in range(2))
        start = f"PARTITION BY {partition} " if dice.chance(0.5) else ""
        direction = dice.choice(["", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
        frame = dice.choice(["1 PRECEDING AND CURRENT ROW", "CURRENT ROW AND UNBOUNDED FOLLOWING"])
        near = dice.choice(
            ["1 PRECEDING AND 1 FOLLOWING", "2 PRECEDING AND 1 PRECEDING", "0 FOLLOWING AND 2 FOLLOWING"]
        )
        calls = [
            f"rank() OVER ({start}ORDER BY {order}{direction}, {value})",
            f"max({value}) OVER ({start}ORDER BY {order}{direction})",
            f"sum({value}) OVER ({start}ORDER BY {order}{direction} GROUPS BETWEEN {frame})",
            f"sum({value}) OVER ({start}ORDER BY {self.column('int', scope).sql}{direction} RANGE BETWEEN {near})",
            f"count({value}) FILTER (WHERE {value} > 1) OVER ({start})",
            f"first_value({value}) OVER ({start}ORDER BY {value}{direction})",
            f"min({value}) OVER ({start})",
            f"dense_rank() OVER ({start}ORDER BY {order}{direction})",
            f"(60 * {dice.choice(['cume_dist', 'percent_rank'])}() OVER ({start}ORDER BY {order}{direction}))::int",
        ]
        return Expr(dice.choice(calls), "int") if dice.chance(0.7) else super()._window(scope)

    def _grouped(self, types: Sequence[str], tail: str, scope: Scope, rollup: bool) -> Body:
        if not rollup or self.dice.chance(0.5):
            return super()._grouped(types, tail, scope, rollup)
        one, other = (self.dice.choice(scope.columns).sql for _ in range(2))
        outputs = [self._aggregate(type_, scope) for type_ in types]
        if "int" in types:
            outputs[types.index("int")] = Expr(f"(grouping({one}, {other}) + count(*))", "int")
        sets = self.dice.choice([f"CUBE ({one}, {other})", f"GROUPING SETS (({one}), ({other}), ())"])
        return Body(f"SELECT {select_list(outputs)}", f"{tail} GROUP BY {sets}", outputs)

    def _enumerated_select(self, types: Sequence[str], outer: Scope, correlated: bool, top: bool) -> Body:
        if set(types) != {"int"} or not self.dice.chance(0.3):
            return super()._enumerated_select(types, outer, correlated, top)
        # Rows that tie are equal in all that is shown, so it does not matter which comes first.
        tail, scope = self.from_where(outer, correlated=correlated)
        key, value = self.dice.choice(scope.local().columns).sql, self.column("int", scope.local()).sql
        calls = ["row_number()", f"lag({value})", f"lead({value}, 2)", f"sum({value})", "ntile(2)"]
        if self.dice.maybe("window_over_groups", 0.4):
            tail, value = f"{tail} GROUP BY {key}", f"sum({value})"
            calls = ["row_number()", "rank()", f"lag({value})", f"sum({value})"]
        window = f"OVER (ORDER BY {value} DESC ROWS 1 PRECEDING)"
        outputs = [Expr(f"{self.dice.choice(calls)} {window}", "int"), *[Expr(value, "int")] * (len(types) - 1)]
        return Body(f"SELECT {select_list(outputs)}", tail, outputs)

    def scalar_subquery(self, type_: str, scope: Scope) -> Expr | None:
        if type_ != "int" or self.budget <= 0 or not self.dice.maybe("array_subquery", 0.04):
            return super().scalar_subquery(type_, scope)
        tail, inner = self.from_where(scope.inside(), correlated=self.dice.chance(0.7))
        return Expr(f"(ARRAY(SELECT {self.column('int', inner).sql}{tail} ORDER BY 1))[2]", "int")


def report_query(dice: Dice, instance: Instance) -> Query:
    return shapes._any_query(ReportTrees(dice, instance, dice.choice([1, 2, 2, 3, 3]), opaque=False))
