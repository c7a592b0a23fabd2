"""Random scalar expressions and conditions. None of them can raise an error."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from differential.dice import Dice
from differential.query import Expr, Parameter, Scope
from differential.schema import constant

COMPARISONS = ["=", "=", "<>", "<>", "<", ">", "<=", ">="]
_DOMAIN_OF = {"int": "b", "text": "c", "numeric": "d"}


class Expressions(ABC):
    """Leaves the subqueries within an expression to a subclass."""

    def __init__(self, dice: Dice) -> None:
        self.dice = dice
        self.parameters: list[Parameter] = []
        self.parameter_chance = 0.5 if dice.chance(0.15) else 0

    @abstractmethod
    def subquery_test(self, scope: Scope) -> str | None:
        """EXISTS, IN or the like, unless the query is large enough already."""

    @abstractmethod
    def scalar_subquery(self, type_: str, scope: Scope) -> Expr | None:
        """A subquery with at most one row, where one is wanted."""

    def scalar_type(self) -> str:
        return self.dice.weighted({"int": 6, "text": 2, "numeric": 2})

    def parameter(self, value: object, type_: str) -> str | None:
        """Sometimes, a parameter that stands for `value`."""
        if not self.dice.maybe("parameters", self.parameter_chance):
            return None
        self.parameters.append(Parameter(value, type_))
        return f"@{len(self.parameters) - 1}@"

    def operand(self, type_: str) -> str:
        """A constant or parameter that takes its type from what it is compared with."""
        if type_ == "bool":
            return self.dice.choice(["true", "false"])
        value = self.dice.value(_DOMAIN_OF[type_])
        return self.parameter(value, type_) or constant(value)

    def constant(self, type_: str) -> Expr:
        text = "NULL" if self.dice.chance(0.1) else self.operand(type_)
        return Expr(text if type_ == "int" and text.isdigit() else f"({text})::{type_}", type_)

    def column(self, type_: str, scope: Scope) -> Expr:
        """A column of that type, seldom one of an outer query; a constant where there is none."""
        local, outer = ([column for column in side if column.type == type_] for side in (scope.columns, scope.outer))
        columns = outer if outer and (not local or self.dice.chance(0.08)) else local
        return self.dice.choice(columns) if columns else self.constant(type_)

    def value(self, type_: str, scope: Scope, *, subqueries: bool = True, plain: float = 0.75) -> Expr:
        """Any expression of that type; `plain` is the chance of a bare column."""
        dice = self.dice
        if type_ == "bool":
            return Expr(f"({self.condition(scope, subqueries=subqueries, nested=0.6)})", "bool")
        if subqueries and (scalar := self.scalar_subquery(type_, scope)):
            return scalar
        if dice.chance(plain):
            return self.column(type_, scope)
        one, other = self.column(type_, scope), self.value(type_, scope, subqueries=subqueries)
        exact = one.exact and other.exact
        match dice.weighted({"case": 3, "coalesce": 2, "nullif": 1, "constant": 1, "function": 4}):
            case "case":
                test = self.condition(scope, subqueries=subqueries, nested=0.6)
                otherwise = f" ELSE {other.sql}" if dice.chance(0.8) else ""
                return Expr(f"CASE WHEN {test} THEN {one.sql}{otherwise} END", type_, exact)
            case "coalesce":
                fallback = dice.choice([other, self.constant(type_)])
                return Expr(f"coalesce({one.sql}, {fallback.sql})", type_, exact)
            case "nullif":
                return Expr(f"nullif({one.sql}, {other.sql})", type_, exact)
            case "constant":
                return self.constant(type_)
        return self._function(one, other, scope)

    def _function(self, one: Expr, other: Expr, scope: Scope) -> Expr:
        number = self.column("numeric", scope)
        if one.type != "numeric" and number.exact and self.dice.maybe("spelling", 0.2):
            return Expr(f"scale({number.sql})" if one.type == "int" else f"{number.sql}::text", one.type)
        if one.type == "text" and scope.rows and self.dice.maybe("whole_row", 0.4):
            row = self.dice.choice(scope.rows)
            return Expr(self.dice.choice([f"{row}::text", f"(to_jsonb({row}) ->> 'c')", f"({row}).c"]), "text")
        templates = {
            "int": ["({0} + {1})", "({0} - {1})", "({0} % 2)", "abs({0})", "greatest({0}, {1})"],
            "text": ["({0} || {1})", "upper({0})", "concat({0}, {1})"],
            "numeric": ["({0} + {1})", "({0} * 2)", "(- {0})", "round({0})"],
        }
        text = self.dice.choice(templates[one.type]).format(one.sql, other.sql)
        return Expr(text, one.type, one.exact and other.exact)

    def link(self, left: Sequence[Expr], right: Sequence[Expr], *, equality: bool = False) -> str | None:
        """A comparison, mostly an equality, between a column of each side."""
        pairs = [(one, other) for one in left for other in right if one.type == other.type]
        if self.dice.chance(0.08):
            pairs += [(one, other) for one in left for other in right if {one.type, other.type} == {"int", "numeric"}]
        if not pairs:
            return None
        one, other = self.dice.sample(self.dice.choice(pairs), 2)
        operator = (
            "=" if equality or self.dice.chance(0.8) else self.dice.choice([*COMPARISONS, "IS NOT DISTINCT FROM"])
        )
        return f"{one.sql} {operator} {other.sql}"

    def condition(self, scope: Scope, *, subqueries: bool = True, nested: float = 0.45) -> str:
        """Any condition; `nested` is the chance that a leaf is a subquery."""
        dice = self.dice
        form = dice.weighted({"leaf": 18, "AND": 1.5, "OR": 3, "NOT": 1, "IS": 0.7})
        if form == "leaf":
            test = self.subquery_test(scope) if subqueries and dice.chance(nested) else None
            return test or self._comparison(scope, subqueries)
        one = self.condition(scope, subqueries=subqueries, nested=nested)
        if form == "NOT":
            return f"NOT ({one})"
        if form == "IS":
            return f"({one}) IS {dice.choice(['', 'NOT '])}{dice.choice(['TRUE', 'FALSE', 'UNKNOWN'])}"
        return f"({one} {form} {self.condition(scope, subqueries=subqueries, nested=nested)})"

    def _comparison(self, scope: Scope, subqueries: bool) -> str:
        dice = self.dice
        type_ = dice.choice(scope.columns).type if scope.columns else self.scalar_type()
        negation = dice.choice(["", "NOT "])
        if type_ == "bool":
            return negation + self.column(type_, scope).sql
        if scope.rows and dice.maybe("whole_row", 0.02):
            return f"{dice.choice(scope.rows)} IS {negation}NULL"
        left = self.value(type_, scope, subqueries=subqueries, plain=0.85).sql
        match dice.weighted({"constant": 8, "column": 3, "null": 2, "distinct": 1, "list": 1}):
            case "constant":
                return f"{left} {dice.choice(COMPARISONS)} {self.operand(type_)}"
            case "column":
                return f"{left} {dice.choice(COMPARISONS)} {self.value(type_, scope, subqueries=subqueries).sql}"
            case "null":
                return f"{left} IS {negation}NULL"
            case "distinct":
                return f"{left} IS {negation}DISTINCT FROM {self.operand(type_)}"
        return f"{left} {negation}IN ({self.constant(type_).sql}, {self.constant(type_).sql})"
