"""The vote on cells, beside the search for conflicts and the same vote in SQL."""

from __future__ import annotations

from collections.abc import Iterator

from benches.model import OURS, Answers, Case, Dataset, Size, sql
from benches.tables import draw
from benches.targets import at_most, faster, time_within, under_memory
from harness import Connection

_DEPENDENCIES = [
    ("zip", "city"),
    ("zip", "county"),
    ("zip", "state"),
    ("city", "state"),
    ("item", "category"),
    ("item", "brand"),
    ("item", "unit"),
    ("shop, size", "price"),
]
# The planner has no statistics on the counts, and would join them by nested loops.
_SQL_SETTINGS = {"work_mem": "256MB", "enable_nestloop": "off", "jit": "off"}
_DIGEST = "SELECT column_name, count(*), sum(hashtext(id || new_value)), sum(votes)::int8, sum(total)::int8 FROM"


def _offers(size: Size, rows: int) -> Dataset:
    """A zip code has 20 rows and an item 50. One in 200 cells on a right side is a slip, and one in 500 zip codes."""
    count, salt = size.of(rows), 1000 * size.seed

    def spoilt(value: str, column: int) -> str:
        return f"CASE {draw('n', salt + column, 200)} WHEN 0 THEN {value} || n % 97 ELSE {value} END"

    def fill(connection: Connection) -> None:
        connection.execute(f"""
            CREATE TABLE offer AS
            SELECT n AS id, CASE {draw("n", salt, 500)} WHEN 0 THEN zip / 2 ELSE zip END AS zip,
                   {spoilt("'city ' || zip / 4 || ' '", 1)} AS city,
                   {spoilt("'county ' || zip / 40 || ' '", 2)} AS county,
                   {spoilt("'state ' || zip / 400 % 50 || ' '", 3)} AS state, item,
                   {spoilt("'category ' || item % 30 || ' '", 4)} AS category,
                   {spoilt("'brand ' || item % 2000 || ' '", 5)} AS brand,
                   {spoilt("'unit ' || item % 7 || ' '", 6)} AS unit,
                   shop, size, ({spoilt("(shop * 10 + size)::text", 7)})::numeric AS price
            FROM (SELECT n, {draw("n", salt + 10, max(1, count // 20))} AS zip,
                         {draw("n", salt + 11, max(1, count // 50))} AS item,
                         {draw("n", salt + 12, 400)} AS shop, {draw("n", salt + 13, 6)} AS size
                  FROM generate_series(1::bigint, {count}) n OFFSET 0) drawn""")

    constraints = [f"cqa_add_fd('offer', '{{{left}}}', '{{{right}}}')" for left, right in _DEPENDENCIES]
    return Dataset(f"offers{rows}", fill, constraints)


def _vote_in_sql() -> str:
    """Counts each group once, and goes on with the rows that differ from a leader. The table has no NULL."""
    numbered = list(enumerate(_DEPENDENCIES))
    steps, joins, fields = [], [], []
    for n, (left, right) in numbered:
        steps.append(
            f"count{n} AS MATERIALIZED (SELECT {left}, {right} AS v, count(*) AS n FROM offer GROUP BY {left}, v)"
        )
        joins.append(f"""JOIN (SELECT DISTINCT ON ({left}) *, sum(n) OVER (PARTITION BY {left}) AS total
                               FROM count{n} ORDER BY {left}, n DESC) g{n} ON {_same(left, f"g{n}", "o")}""")
        against = [f"(g{m}.v <> o.{on} AND g{m}.n >= 2 AND g{m}.n > 0.75 * g{m}.total)::int"
                   for m, (other, on) in numbered if other == left]  # fmt: skip
        is_stray = f"2 * ({' + '.join(against)}) > {len(against)}" if len(against) > 1 else "false"
        fields.append(f"g{n}.v AS v{n}, g{n}.total AS total{n}, (NOT {is_stray})::int AS counts{n}")
    differs = " OR ".join(f"g{n}.v <> o.{right}" for n, (_, right) in numbered)
    steps.append(
        f"odd AS MATERIALIZED (SELECT o.*, {', '.join(fields)} FROM offer o {' '.join(joins)} WHERE {differs})"
    )
    cells = []
    for column in dict.fromkeys(right for _, right in _DEPENDENCIES):
        sides = [(n, left) for n, (left, right) in numbered if right == column]
        votes = " + ".join(f"counts{n} * coalesce(c{n}.n, 0)" for n, _ in sides)
        total = " + ".join(f"counts{n} * total{n}" for n, _ in sides)
        rivals = " UNION ".join(f"SELECT v{n} AS rival" for n, _ in sides)
        counts = " ".join(
            f"LEFT JOIN count{n} c{n} ON {_same(left, f'c{n}', 'o')} AND c{n}.v = rival" for n, left in sides
        )
        cells.append(f"""
            SELECT id, '{column}' AS column_name, rival::text AS new_value, {votes} AS votes, {total} AS total
            FROM (SELECT * FROM odd, LATERAL ({rivals}) r WHERE rival <> {column} OFFSET 0) o {counts}""")
    return f"""WITH {", ".join(steps)} {_DIGEST} ({" UNION ALL ".join(cells)}) cell
               WHERE votes >= 2 AND votes > 0.75 * total GROUP BY 1"""


def _same(columns: str, one: str, other: str) -> str:
    return " AND ".join(f"{one}.{column} = {other}.{column}" for column in columns.split(", "))


def _expected(connection: Connection) -> Answers:
    with connection.transaction():
        for name, value in (_SQL_SETTINGS | {"statement_timeout": "0"}).items():
            connection.execute(f"SET LOCAL {name} = '{value}'")
        return connection.execute(_vote_in_sql()).fetchall()


def cases(size: Size) -> Iterator[Case]:
    ours = sql(f"{_DIGEST} (SELECT row_data ->> 'id' AS id, * FROM cqa_corrections('offer')) cell GROUP BY 1")
    contenders = {
        OURS: ours,
        "cqa_summary": sql("SELECT * FROM cqa_summary('offer')", exact=False),
        "SQL": sql(_vote_in_sql(), settings=_SQL_SETTINGS),
    }
    work = "`cqa_corrections` on a million rows with eight dependencies, beside `cqa_summary` and the same vote in SQL"
    yield Case(
        "corrections", work, _offers(size, 1_000_000), contenders, [at_most(1.5, "cqa_summary"), faster(1, "SQL")]
    )
    targets = [time_within(12, "corrections"), under_memory(1024)]
    work = "`corrections` on ten million rows"
    yield Case("corrections-10m", work, _offers(size, 10_000_000), {OURS: ours}, targets, _expected)
