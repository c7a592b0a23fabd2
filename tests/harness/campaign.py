"""Random statements for the campaign: unusual but valid SQL, the same damaged, and arbitrary arguments."""

from __future__ import annotations

import random
import re

SCHEMA = """
CREATE TYPE pair AS (i int, s text);
CREATE DOMAIN natural_number AS int CHECK (VALUE >= 0);
CREATE TABLE keyed (gone int, i int, s text, n numeric, a int[], j jsonb, p pair);
ALTER TABLE keyed DROP gone;
INSERT INTO keyed VALUES (1, 'x', 1.0, '{1,2}', '{"k": 1}', '(1,x)'), (1, 'y', 1.00, '{}', '[1, 2]', '(2,)'),
    (2, 'x', 2.5, '{NULL}', 'null', NULL), (NULL, NULL, NULL, NULL, NULL, NULL);
CREATE TABLE parted (LIKE keyed) PARTITION BY LIST (s);
CREATE TABLE part PARTITION OF parted FOR VALUES IN ('x');
CREATE TABLE rest PARTITION OF parted DEFAULT;
CREATE TABLE denied (LIKE keyed);
CREATE TABLE clean (LIKE keyed);
INSERT INTO parted TABLE keyed; INSERT INTO denied TABLE keyed; INSERT INTO clean TABLE keyed;
CREATE VIEW copied AS TABLE clean;
CREATE VIEW shown AS SELECT * FROM keyed WHERE i > 0;
CREATE TABLE spare (LIKE keyed); INSERT INTO spare TABLE keyed;
CREATE FUNCTION twice(x int, times int DEFAULT 2) RETURNS int IMMUTABLE RETURN x * times;
ANALYZE;
SELECT cqa_add_key('keyed', '{i}'), cqa_add_fd('parted', '{n}', '{s}'), cqa_add_key('copied', '{s}'),
       cqa_add_denial('denied x, denied y', 'x.i < y.i AND x.s <= y.s'), cqa_prefer('copied', 'j IS NULL');
"""

# A word in braces is replaced by one of its rules. `@` is an alias that is in scope, and `#` brings in a new one,
# for the text after it. Every `rows` has the columns i and s. The first rule of each word ends the recursion.
_GRAMMAR = {
    "table": "keyed | keyed | parted | part | denied | clean | copied | shown | ONLY keyed | spare",
    "int": """@.i | @.i | 1 | 0 | NULL::int | {int} + {int} | -{int} | twice(times => 3, x => {int}) | length({text})
        | CASE WHEN {bool} THEN {int} ELSE {int} END | CASE {int} WHEN 1 THEN {int} END | coalesce({int}, {int})
        | nullif({int}, {int}) | greatest({int}, {int}) | (ARRAY[{int}, {int}])[{int}] | (ROW({int}, {text})::pair).i
        | abs({int})::natural_number::int | ({bool})::int | (SELECT max(i) FROM ({rows}) q) | (SELECT {int})
        | cardinality(ARRAY({ints})) | (@).i | 4 / {int} | (to_jsonb(@)->>'i')::int | $1::int""",
    "text": """@.s | 'x' | '' | E'it''s $1000000\\\\' | {text} || {int} | upper({text}) COLLATE "C" | ({int})::text
        | @::text | substring({text} FROM {int}) | format('%s', ROW(@.*)) | current_user::text
        | ({text})::char(2)::text | ({text})::varchar(1)::text | xmlelement(NAME e, {int})::text""",
    "bool": """@.i = @.i | true | NULL::boolean | {int} = {int} | {int} < {int} | {text} = {text} | ({bool} AND {bool})
        | ({bool} OR {bool}) | (NOT {bool}) | ({bool}) IS NOT FALSE | {int} IS DISTINCT FROM {int} | @ IS NULL
        | EXISTS ({rows}) | NOT EXISTS ({rows}) | {int} IN ({ints}) | {int} NOT IN ({ints}) | {int} > ALL ({ints})
        | ({int}, {text}) IN ({rows}) | ({int}, {text}) NOT IN ({rows}) | ({int}, {text}) < ANY ({rows})
        | ({int}, {text}) < ({int}, {text}) | {int} = ANY (ARRAY[{int}, 2]) | {text} LIKE {text}
        | {int} BETWEEN SYMMETRIC {int} AND {int} | ({bool}) = ({bool}) | ({int}, {text}) = ({rows} LIMIT 0)""",
    "source": """{table} # | {table} # | {table} # | ({rows}) # | LATERAL ({rows}) #
        | (VALUES (1, 'x'), ({int}, '')) #(i, s)
        | unnest(ARRAY[{int}, 2], ARRAY[{text}]) #(i, s) | unnest(ARRAY[ROW({int}, {text})::pair]) #
        | ROWS FROM (generate_series(1, {int} % 3), upper({text})) WITH ORDINALITY #(i, s)
        | jsonb_to_record(jsonb_build_object('i', {int})) #(i int, s text)
        | xmltable('/e' PASSING xmlelement(NAME e, {int}) COLUMNS i int PATH '.', s text) #
        | (({rows}) l {join} ({rows}) r USING (i, s)) # | (({rows}) l NATURAL {join} ({rows}) r) #""",
    "join": "JOIN | LEFT JOIN | RIGHT JOIN | FULL JOIN",
    "from": "{source} | {source} | {source}, {source} | {source} {join} {source} ON @.i = @.i AND {bool}",
    "where": "| WHERE {bool} | WHERE {bool}",
    "set": "UNION | UNION ALL | INTERSECT | INTERSECT ALL | EXCEPT | EXCEPT ALL",
    "aggregate": """count(*) | sum({int}) | min({int}) | max({int}) FILTER (WHERE {bool}) | count(DISTINCT {text})
        | round(avg({int})) | count(*) + 1 | percentile_disc(0.5) WITHIN GROUP (ORDER BY {int})""",
    "rows": """FROM {table} # SELECT @.i, @.s | FROM {from} {where} SELECT {int} AS i, {text} AS s
        | FROM {from} {where} SELECT @.i, @.s | FROM {from} {where} SELECT DISTINCT {int} AS i, @.s
        | ({rows}) {set} ({rows}) | FROM {from} GROUP BY 2 SELECT ({aggregate})::int AS i, {text} AS s
        | FROM {from} GROUP BY 1, 2 HAVING {aggregate} > 1 SELECT @.i, @.s
        | FROM {from} GROUP BY ROLLUP (1, 2) SELECT @.i, @.s
        | FROM {from} SELECT generate_series(1, {int} % 3) AS i, @.s
        | FROM {from} SELECT (rank() OVER (ORDER BY {int}))::int AS i, @.s
        | WITH w AS ({rows}) (TABLE w {set} FROM w # {where} SELECT @.i, @.s)
        | WITH RECURSIVE w AS (({rows}) UNION SELECT (i + 1) % 3, s FROM w) TABLE w
        | FROM ({rows}) # ORDER BY 1, 2 LIMIT 2 SELECT @.i, @.s""",
    "ints": "FROM {table} # SELECT @.i | FROM ({rows}) # SELECT {int}",
    "column": """@.n | @.a | @.j | @.p | (@.p).* | @.* | @ | ROW(@.n, @.s) | @.j::json | @.a[1:1] | @.tableoid
        | '' | NULL""",
    "page": "| | ORDER BY 1 | ORDER BY 1 DESC NULLS LAST, 2 USING < OFFSET 1 | LIMIT 0 | LIMIT ALL",
    "query": """{rows} | {rows} | ({rows}) {page} | SELECT EXISTS ({rows}) OR {int} IN ({ints})
        | FROM {table} # {where} SELECT {column}, {column} | FROM {from} {where} SELECT | FROM {from} SELECT {bool}
        | FROM {from} {where} SELECT {aggregate}, {aggregate} | FROM {from} GROUP BY 1 SELECT {text}, {aggregate}""",
}
_RULES = {word: [rule.strip() for rule in re.split(r"(?<!\|)\|(?!\|)", rules)] for word, rules in _GRAMMAR.items()}

VALUES = [
    *("NULL", "''", "1", "-1", "2147483647", "1.5", "true", "'x'", "'keyed'", "'spare'", "'spare x, spare y'", "'{}'"),
    *("'{i}'", "'{s,n}'", "'{{a},{j}}'", "'{NULL}'", "ARRAY[1]", "ROW(1, 'x')", "NULL::shown", "NULL::pair", "0::oid"),
    *("NULL::spare", "'pg_class'", "'TABLE spare'", "'i'", "'i > 1'", "'[]'", """'{"i": 1, "s": "x"}'""", "'(0,1)'"),
    *("repeat('é', 3000)", "'spare_i_key'", "VARIADIC ARRAY[1, 2]", "VARIADIC '{}'::text[]", "'off'"),
]


class Author:
    """Writes random SQL."""

    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        self.aliases = 0

    def write(self, word: str, depth: int, scope: list[str] | None = None) -> str:
        """Text for a word of the grammar, which may use the aliases in `scope` and adds its own to them."""
        scope = list(scope or []) if scope is None or word in ("rows", "ints") else scope
        rule = self.rng.choice(_RULES[word]) if depth > 0 or word == "table" else _RULES[word][0]
        # A rule has FROM first, so that its aliases are known when the select list is written.
        head, select, tail = rule.rpartition(" SELECT") if re.search(r"(^|} )FROM ", rule) else ("", "", rule)
        if not select:
            return self._fill(tail, depth, scope)
        before, _, source = head.partition("FROM ")
        before, source = self._fill(before, depth, scope), self._fill(source, depth, scope)
        closing = ")" * (tail.count(")") - tail.count("("))
        return f"{before}SELECT{self._fill(tail.removesuffix(closing), depth, scope)} FROM {source}{closing}"

    def _fill(self, rule: str, depth: int, scope: list[str]) -> str:
        def part(match: re.Match[str]) -> str:
            if match[0] == "#":
                self.aliases += 1
                scope.append(f"t{self.aliases}")
                return scope[-1]
            if match[0] == "@":
                return self.rng.choice(scope[-3:]) if scope else "(ROW(1, 'x')::pair)"
            return self.write(match[1], depth - self.rng.choice([1, 1, 2]), scope)

        return re.sub(r"\{([a-z]+)\}|[@#]", part, rule)

    def query(self) -> str:
        """A query that the server mostly accepts."""
        self.aliases = 0
        return self.write("query", self.rng.randint(3, 7))

    def damaged(self, text: str) -> str:
        """The text with a few words dropped, doubled, or taken from another query."""
        words, others = (re.findall(r"\w+|\s+|.", source) for source in (text, self.query()))
        for _ in range(self.rng.randint(1, 3)):
            at = self.rng.randrange(len(words))
            words[at] = self.rng.choice(["", f"{words[at]} {words[at]}", self.rng.choice(others), *"';\"é$"])
        return "".join(words)

    def arguments(self, count: int) -> str:
        """A list of arguments of any types."""
        return ", ".join(self.rng.choices(VALUES, k=count))
