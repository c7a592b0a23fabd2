"""Constraints in PostgreSQL's own words: an index on an expression, an exclusion, and foreign keys."""

from __future__ import annotations

import random
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from benches.model import OURS, PLAIN, Case, Dataset, Size, Statements, against_plain, call, distinct, rows_of, sql
from benches.tables import Tables, draw, shuffled
from benches.targets import at_most, faster, time_within
from harness import Connection

_MILLION = 1_000_000
# "No slower", with room for the noise of a measurement.
_SAME = 1.2


def _declare(statement: str) -> str:
    return f"cqa_add_constraint($s${statement}$s$)"


def _refer(child: str, column: str, parent: str, key: str) -> str:
    return _declare(f"ALTER TABLE {child} ADD FOREIGN KEY ({column}) REFERENCES {parent} ({key})")


def _run(statements: str, connection: Connection) -> None:
    connection.execute(statements)


def _emails(size: Size) -> Case:
    rows = size.of(_MILLION)
    fill = f"""
        CREATE TABLE account AS
        SELECT i AS id,
               (CASE i % 2 WHEN 0 THEN 'User' ELSE 'user' END) || i % {rows * 99 // 100} || '@example.com' AS email,
               {draw("i", size.seed, 10)} = 0 AS deleted
        FROM (SELECT {shuffled("n", rows, size.seed)} AS i FROM generate_series(1, {rows}) n) numbered"""
    index = "CREATE UNIQUE INDEX ON account (lower(email)) WHERE NOT deleted"
    check = "SELECT min(id), lower(email) FROM account WHERE NOT deleted GROUP BY 2 HAVING count(*) = 1"
    return Case(
        "unique-expression",
        "a query under `UNIQUE (lower(email)) WHERE NOT deleted`",
        Dataset("emails", partial(_run, fill), [_declare(index)]),
        against_plain("SELECT id, lower(email) FROM account WHERE NOT deleted", "id bigint, email text"),
        [at_most(1.3)],
        rows_of(check),
    )


def _stays(rows: int, seed: int) -> str:
    """A thousand rooms, in which one stay in a hundred lasts into the next."""
    return f"""
        CREATE TABLE stay AS
        SELECT i AS id, (i % 1000)::int AS room, tsrange(arrives, leaves) AS during, arrives, leaves,
               int8range(i, i + 1 + late) AS slot, nullif(i - late, 0) AS ticket
        FROM (SELECT {shuffled("n", rows, seed)} AS i FROM generate_series(1, {rows}) n) numbered,
             LATERAL (SELECT ({draw("i", seed, 100)} = 0)::int) AS drawn(late),
             LATERAL (SELECT timestamp '2020-01-01' + i / 1000 * interval '1 day') AS first(arrives),
             LATERAL (SELECT arrives + (1 + late) * interval '1 day') AS last(leaves)"""


def _exclusion(size: Size) -> Case:
    exclude = "EXCLUDE USING gist (room WITH =, during WITH &&)"
    fill = f"""
        CREATE EXTENSION btree_gist; {_stays(size.of(_MILLION), size.seed)};
        CREATE TABLE clean AS SELECT room, tsrange(arrives, arrives + interval '1 day') AS during FROM stay;
        CREATE FUNCTION build() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
            ALTER TABLE clean ADD CONSTRAINT built {exclude}; ALTER TABLE clean DROP CONSTRAINT built;
        END $$"""
    return Case(
        "exclusion",
        "the conflicts of `EXCLUDE (room WITH =, during WITH &&)`, with no index",
        Dataset("stays", partial(_run, fill), [_declare(f"ALTER TABLE stay ADD {exclude}")]),
        {OURS: sql("SELECT conflicts FROM cqa_summary()"), "building it": sql("SELECT build()", exact=False)},
        [faster(1, "building it")],
        rows_of(_NEXT_STAY),
    )


_NEXT_STAY = "SELECT count(*) FROM stay a JOIN stay b ON b.id = a.id + 1000 WHERE a.leaves > b.arrives"

# By name: a denial's condition, and the number of its edges.
_DENIALS = {
    "range": ("a.slot && b.slot", "SELECT count(*) FROM stay a JOIN stay b ON b.id = a.id + 1 WHERE a.slot && b.slot"),
    "overlaps": ("a.room = b.room AND (a.arrives, a.leaves) OVERLAPS (b.arrives, b.leaves)", _NEXT_STAY),
    "not-distinct": (
        "a.ticket IS NOT DISTINCT FROM b.ticket",
        "SELECT count(*) FROM (SELECT FROM stay GROUP BY ticket HAVING count(*) = 2) pairs",
    ),
}


def _denials(size: Size) -> Iterator[Case]:
    fill = partial(_run, _stays(size.of(200_000), size.seed))
    sort = sql("SELECT count(*) FROM (SELECT * FROM stay ORDER BY id OFFSET 0) sorted", exact=False)
    for name, (condition, edges) in _DENIALS.items():
        data = Dataset(f"denial-{name}", fill, [f"cqa_add_denial('stay a, stay b', '{condition} AND a.id < b.id')"])
        contenders = {OURS: sql("SELECT conflicts FROM cqa_summary()"), "a sort": sort}
        work = f"the conflicts of the denial `{condition}` on 200,000 rows"
        yield Case(f"denial-{name}", work, data, {**contenders}, [at_most(3, "a sort")], rows_of(edges))


def _fill_chain(tables: Tables, connection: Connection) -> None:
    """Orders r refer to customers s, and those to regions t. One in a hundred of each refers to nothing."""
    tables.dataset("").fill(connection)
    for table in "rs":
        connection.execute(f"UPDATE {table} SET fk = -1 WHERE {draw('k + x', tables.size.seed, 100)} = 0")


def _chain(name: str, tables: Tables) -> Dataset:
    keyed = tables.dataset(name, [_refer("r", "fk", "s", "k"), _refer("s", "fk", "t", "k")])
    return replace(keyed, fill=partial(_fill_chain, tables))


# The rows that are in some repair. No other constraint meets the keys, so each of their values is in every repair.
_ALIVE = """
    WITH customer AS (SELECT * FROM s WHERE fk IN (SELECT k FROM t)),
         sale AS (SELECT * FROM r WHERE fk IN (SELECT k FROM customer))"""


def _references(size: Size) -> Iterator[Case]:
    tables = Tables(size, "rst", dirty=0.02)
    data = _chain("references", tables)
    query = "SELECT r.k, t.c FROM r JOIN s ON r.fk = s.k JOIN t ON s.fk = t.k"
    check = f"""{_ALIVE} SELECT r.k, min(t.c) FROM sale r JOIN customer s ON r.fk = s.k JOIN t ON s.fk = t.k
        GROUP BY 1 HAVING min(t.c) = max(t.c)"""
    work = "a join along two foreign keys, with 1% orphans and 2% duplicates"
    yield Case("references-join", work, data, against_plain(query, "k int, c int"), [at_most(2)], rows_of(check))

    large = replace(tables, rows=10 * _MILLION)
    for name, dataset, keys in ("", data, tables.keys), ("-10m", _chain("references-10m", large), large.keys):
        asked, lookup = random.Random(size.seed).choices(range(keys), k=1000), "SELECT a FROM r WHERE k = $1"
        ours, plain = (
            [(text, [str(key)]) for key in asked]
            for text in (call(lookup, "a int", arguments=", $1::int"), distinct(lookup))
        )
        check = f"""SELECT n - 1, min(a) FROM r JOIN unnest(ARRAY{asked}) WITH ORDINALITY asked(k, n) USING (k)
            WHERE EXISTS (SELECT FROM s JOIN t ON s.fk = t.k WHERE s.k = r.fk) GROUP BY n HAVING min(a) = max(a)"""
        yield Case(
            f"references-lookup{name}",
            "the same on 10 million rows a table" if name else "a lookup of one order there",
            dataset,
            {OURS: Statements(ours), PLAIN: Statements(plain, exact=False)},
            [at_most(5), *([time_within(_SAME, "references-lookup")] if name else [])],
            rows_of(check),
        )

    parents = against_plain("SELECT k, c FROM t", "k int, c int")
    check = "SELECT k, min(c) FROM t GROUP BY 1 HAVING min(c) = max(c)"
    keyed = replace(data, constraints=tables.dataset("").constraints, name="references-unregistered")
    yield Case("parents-alone", "a query on the regions, without the foreign keys", keyed, parents, [], rows_of(check))
    targets = [time_within(_SAME, "parents-alone")]
    yield Case("references-parents", "the same with them", data, parents, targets, rows_of(check))


def _hierarchies(size: Size) -> Iterator[Case]:
    """Row 2 shares its label with a row outside, so all that hangs on it is uncertain."""
    shapes = {
        "tree": (_MILLION, "n / 2", "n >> floor(log(2, n) - 1)::int <> 2 OR n = 1"),
        "chain": (100_000, "n - 1", "n = 1"),
    }
    for shape, (rows, parent, is_certain) in shapes.items():
        for name, count in (f"self-{shape}-tenth", rows // 10), (f"self-{shape}", rows):
            fill = f"""
                CREATE TABLE node AS SELECT n AS id, nullif({parent}, 0) AS parent, n AS label
                FROM generate_series(1, {size.of(count)}) n UNION ALL SELECT 0, NULL, 2"""
            yield Case(
                name,
                f"a {shape} of {count:,} rows that refers to itself",
                Dataset(
                    name,
                    partial(_run, fill),
                    [_refer("node", "parent", "node", "id"), "cqa_add_key('node', '{label}')"],
                ),
                against_plain("SELECT id FROM node", "id int"),
                [time_within(15, f"{name}-tenth")] if count == rows else [],
                rows_of(f"SELECT n FROM generate_series(1, {size.of(count)}) n WHERE {is_certain}"),
            )


def cases(size: Size) -> Iterator[Case]:
    yield _emails(size)
    yield _exclusion(size)
    yield from _denials(size)
    yield from _references(size)
    yield from _hierarchies(size)
