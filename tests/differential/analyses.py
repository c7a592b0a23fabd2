"""Queries that lean on bounds: frames of each kind, statistics, recursion, guards, and numbers at the edge of a float.

Their input is one table, or its groups. Each is written so that ties in an order cannot change the result.
"""

from __future__ import annotations

from collections.abc import Sequence

from differential import shapes
from differential.dice import Dice
from differential.query import Body, Expr, Query, Scope
from differential.reports import ReportTrees
from differential.schema import Instance
from differential.trees import select_list

_BOUNDS = ["UNBOUNDED PRECEDING", "2 PRECEDING", "1 PRECEDING", "CURRENT ROW", "1 FOLLOWING", "3 FOLLOWING"]
_DIRECTIONS = ["", " DESC", " NULLS FIRST", " DESC NULLS LAST"]


class Analyses(ReportTrees):
    """The outermost level is an analysis. In its source, `k` and `v` are integers."""

    def _source(self) -> str:
        table, scope = self.table()
        key, value = (self.column("int", scope).sql for _ in range(2))
        if self.dice.maybe("analysis_of_groups", 0.4):
            return f"(SELECT {key}::int AS k, sum({value})::int AS v FROM {table} GROUP BY 1) s"
        return f"(SELECT {key}::int AS k, {value}::int AS v FROM {table}) s"

    def _frame(self, unit: str) -> str:
        first = self.dice.choice(range(len(_BOUNDS)))
        end = self.dice.choice([*_BOUNDS[max(first, 1) :], "UNBOUNDED FOLLOWING"])
        return f"{unit} BETWEEN {_BOUNDS[first]} AND {end}"

    def _framed(self) -> str:
        dice, direction = self.dice, self.dice.choice(_DIRECTIONS)
        summaries = ["sum(v)", "count(v)", "avg(v)", "max(v)", "stddev(v)", "sum(v) FILTER (WHERE k > 1)", "bit_or(v)"]
        if dice.chance(0.5):
            picks = ["lag(v)", "lead(v, 2, k)", "first_value(v)", "last_value(k)", "nth_value(v, 2)"]
            order = dice.choice([f"k{direction}, v", f"v{direction}, k"])
            call = f"{dice.choice(summaries + picks)} OVER (ORDER BY {order} {self._frame('ROWS')})"
        else:
            frame = self._frame(dice.choice(["RANGE", "GROUPS"])) + dice.choice(["", "", "", " EXCLUDE TIES"])
            call = f"{dice.choice(summaries)} OVER (ORDER BY {dice.choice('kv')}{direction} {frame})"
        return f"SELECT k, ({call})::numeric AS x FROM {self._source()}"

    def _mixed_interval(self) -> str:
        start = self.dice.choice(
            ["'1 month -29 days' FOLLOWING", "'1 month -30 days' PRECEDING", "'1 month' PRECEDING"]
        )
        key = self.dice.choice(["date '2023-02-09' + v", "timestamp '2023-03-29 20:00' + v * interval '17 hours'"])
        frame = f"RANGE BETWEEN interval {start} AND interval '1 month -27 days' FOLLOWING"
        return f"SELECT k, count(*) OVER (ORDER BY {key} {frame}) AS x FROM {self._source()}"

    def _sorted_subquery(self) -> str:
        call = self.dice.choice(["count(*)", "sum(v)", "max(k)"])
        rows = f"(SELECT * FROM {self._source()} ORDER BY v DESC, k) sorted"
        # PostgreSQL takes a count without an order for a constant, and stops at the first row that fails a test of it.
        return f"SELECT k, {call} OVER (ROWS UNBOUNDED PRECEDING) + 0 AS x FROM {rows}"

    def _column_twice(self) -> str:
        sets = self.dice.choice(["GROUPING SETS ((1), (2))", "1, ROLLUP (2)"])
        return f"SELECT k, k AS x FROM {self._source()} GROUP BY {sets}"

    def _statistic(self) -> str:
        self.dice.features.add("ungrouped")
        fraction, direction = self.dice.choice([0, 0.3, 0.5, 0.5, 0.9, 1]), self.dice.choice(["", " DESC"])
        calls = [
            f"percentile_cont({fraction}) WITHIN GROUP (ORDER BY v{direction})",
            f"percentile_disc({fraction}) WITHIN GROUP (ORDER BY v{direction})",
            f"mode() WITHIN GROUP (ORDER BY v{direction})",
            self.dice.choice(["stddev(v)", "var_pop(v / 4.0)", "variance(DISTINCT v)"]),
            f"round({self.dice.choice(['corr(v, k)', 'covar_pop(v, k)', 'stddev(v::float8)'])}::numeric, 3)",
        ]
        return f"SELECT 0 AS k, ({self.dice.choice(calls)})::numeric AS x FROM {self._source()}"

    def _arithmetic(self, form: str) -> str:
        self.dice.features.add("ungrouped")
        expressions = {
            "underflow": [
                f"sign(total{' * 1e-45' * 8})",
                f"(total{' * 1e-45' * 8} > 0)::int",
                "(total * 1e-300 * 1e-30 = 0)::int",
            ],
            "guard": [
                "CASE WHEN total > 3 THEN round(ln(total - 3.0), 1) END",
                "CASE WHEN total BETWEEN 0 AND 3 THEN (total * 10000)::smallint / 10000 ELSE 0 END",
                "(total > 2 AND sqrt(total - 2) > 1)::int",
            ],
            "mixed_scales": ["mixed / 3", "(mixed / 3 >= 1.6666666666666667)::int", "7 / nullif(mixed, 0)"],
        }
        mixed = "sum(CASE WHEN k % 2 = 0 THEN v ELSE v * 1.00000000000000000000 END) AS mixed"
        totals = f"(SELECT sum(v) AS total, {mixed} FROM {self._source()}) totals"
        return f"SELECT 0 AS k, ({self.dice.choice(expressions[form])})::numeric AS x FROM {totals}"

    def _recursion(self) -> str:
        name = self.alias("w")
        if self.dice.chance(0.5):
            step = f"UNION SELECT v, x FROM {name} JOIN {self._source()} USING (k)"
        else:
            step = f"UNION ALL SELECT v, x + 1 FROM {name} JOIN {self._source()} USING (k) WHERE x < 2"
        result = self.dice.choice([f"TABLE {name}", f"SELECT k, count(*) AS x FROM {name} GROUP BY 1"])
        return f"WITH RECURSIVE {name}(k, x) AS (SELECT k, 0 FROM {self._source()} WHERE v < 2 {step}) {result}"

    def _analysis(self) -> str:
        makers = {
            "frame": (8, self._framed),
            "statistic": (4, self._statistic),
            "recursive": (2, self._recursion),
            "mixed_interval": (1, self._mixed_interval),
            "sorted_subquery": (0.5, self._sorted_subquery),
            "column_twice": (0.3, self._column_twice),
        }
        weights = {form: weight for form, (weight, _) in makers.items()}
        form = self.dice.feature(weights | {"underflow": 1, "guard": 1, "mixed_scales": 1})
        return makers[form][1]() if form in makers else self._arithmetic(form)

    def select(self, types: Sequence[str], outer: Scope, *, correlated: bool = False, top: bool = False) -> Body:
        test = f"x {self.dice.choice(['>', '<=', '=', '<>'])} {self.dice.choice([1, 2, 3, 5])}"
        shown = {"int": "k", "numeric": "x::numeric", "bool": f"({test})", "text": "k::text"}
        outputs = [Expr(shown[type_], type_).merged() for type_ in types]
        where = f" WHERE {test}" if "numeric" not in types or self.dice.chance(0.3) else ""
        return Body(f"SELECT {select_list(outputs)}", f" FROM ({self._analysis()}) analysis{where}", outputs)

    def types(self) -> list[str]:
        return self.dice.choice([["int"], ["int", "numeric"], ["int", "numeric"], ["numeric"], ["int", "bool"]])


def analysis_query(dice: Dice, instance: Instance) -> Query:
    return shapes._any_query(Analyses(dice, instance, 0, opaque=False))
