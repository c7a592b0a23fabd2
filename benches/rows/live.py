"""Live tables: writes under an enforced key, and reads of a tracked one beside a writer."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from benches.model import DEFAULTS, OURS, PLAIN, SERIAL, Case, Dataset, Size, Statements, call, rows_of
from benches.rows.repaired import Batch
from benches.tables import draw, shuffled
from benches.targets import Target, at_most, faster, ratio_within, time_within
from harness import Connection

_UNIQUE, _TRIGGER, _EXCLUSION = "a unique index", "a PL/pgSQL trigger", "a deferrable exclusion"
_WRITES, _LOOKUPS = 2000, 1000
_EMAIL = "left(md5(({})::text), 12) || '@example.com'"
_CHECK = """
CREATE FUNCTION refuse_copy() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock(hashtextextended(NEW.email, 0));
    IF EXISTS (SELECT FROM by_trigger WHERE email = NEW.email AND id <> NEW.id) THEN RAISE unique_violation; END IF;
    RETURN NEW;
END $$"""
# Tables with the same rows, each with what keeps its emails apart.
_GUARDS = {
    "enforced": "CREATE INDEX ON enforced (email)",
    "tracked": "CREATE INDEX ON tracked (email)",
    "by_index": "CREATE UNIQUE INDEX ON by_index (email)",
    "by_trigger": f"""CREATE INDEX ON by_trigger (email); {_CHECK};
        CREATE TRIGGER c BEFORE INSERT OR UPDATE OF email ON by_trigger FOR EACH ROW EXECUTE FUNCTION refuse_copy()""",
    "by_exclusion": "ALTER TABLE by_exclusion ADD EXCLUDE (email WITH =) DEFERRABLE",
}
_WATCHING = [
    "cqa_enforce(cqa_add_key('enforced', 'email'))",
    "cqa_enforce(cqa_add_key('tracked', 'email', 'both')), cqa_track('both')",
]
_WAYS = (("", "enforced", "enforced"), ("-tracked", "tracked too", "tracked"))


def _guarded(name: str, rows: int, tables: Sequence[str], loads: Mapping[str, int]) -> Dataset:
    """`loads` are files for COPY in the data directory, with their numbers of rows."""

    def fill(connection: Connection) -> None:
        listed = f"SELECT n AS id, {_EMAIL.format('n')} AS email, 0 AS visits FROM generate_series(1, {{}}) n"
        for table in tables:
            connection.execute(f"CREATE TABLE {table} WITH (fillfactor = 90) AS {listed.format(rows)}")
            connection.execute(f"ALTER TABLE {table} ADD PRIMARY KEY (id); {_GUARDS[table]}")
        [(folder,)] = connection.execute("SHOW data_directory")
        for file, count in loads.items():
            connection.execute(f"COPY ({listed.format(count)}) TO '{folder}/{file}'")

    return Dataset(name, fill, _WATCHING)


def _writing(batch: Batch, tables: Mapping[str, str]) -> dict[str, Statements]:
    """The same statements on each table. The answer is a digest of the rows that they leave."""
    digest = "SELECT count(*), sum(hashtext(email)), sum(visits) FROM {}"
    # Ten million rows take minutes.
    settings = {"statement_timeout": "20min"}
    return {
        name: Statements(
            [(text.format(table), values) for text, values in batch], settings, outcome=digest.format(table)
        )
        for name, table in tables.items()
    }


def writes(size: Size) -> Iterator[Case]:
    rows = size.of(1_000_000)
    data = _guarded("guarded", rows, ["enforced", "tracked", "by_index", "by_trigger"], {})
    ids = [str(number) for number in random.Random(size.seed).sample(range(1, rows + 1), min(rows, _WRITES))]
    new = _EMAIL.format("-$1::int")
    inserts = [(f"INSERT INTO {{}} VALUES (-$1::int, {new}, 0)", [key]) for key in ids]
    updates = [(f"UPDATE {{}} SET email = {new} WHERE id = $1", [key]) for key in ids]
    others = [("UPDATE {} SET visits = visits + 1 WHERE id = $1", [key]) for key in ids]
    bulk = [("UPDATE {} SET visits = visits + 1 WHERE id % 16 = 0", ())]
    of_the_key, of_others = [at_most(1.2, _UNIQUE), faster(1, _TRIGGER)], [at_most(1.1, _UNIQUE)]
    kinds: list[tuple[str, str, Batch, list[Target]]] = [
        ("insert", "an insert", inserts, of_the_key),
        ("key", "an update of the key", updates, of_the_key),
        ("other", "an update of another column", others, of_others),
        ("bulk", "the same for every 16th row, in one statement", bulk, of_others),
    ]
    for suffix, way, table in _WAYS:
        for name, work, batch, targets in kinds:
            rivals = {_UNIQUE: "by_index"} | ({_TRIGGER: "by_trigger"} if targets is of_the_key else {})
            contenders = _writing(batch, {OURS: table} | rivals)
            yield Case(f"enforce-{name}{suffix}", work, data, contenders, targets, plans=SERIAL, way=way)
        for name, count in ("1m", rows), ("10m", 10 * rows):
            file = f"accounts-{count}"
            empty = _guarded(f"loaded-{name}", 0, ["enforced", "tracked", "by_index", "by_exclusion"], {file: count})
            rivals = {_UNIQUE: "by_index"} | ({_EXCLUSION: "by_exclusion"} if name == "1m" else {})
            contenders = _writing([(f"COPY {{}} FROM '{file}'", ())], {OURS: table} | rivals)
            target = at_most(1.6, _UNIQUE) if name == "1m" else time_within(11, f"enforce-copy-1m{suffix}")
            work = f"`COPY` of {count:,} rows"
            yield Case(f"enforce-copy-{name}{suffix}", work, empty, contenders, [target], plans=SERIAL, way=way)


def _accounts(size: Size, rows: int, copies: int, partitions: int = 0) -> Dataset:
    """The last `copies` accounts have the email of an earlier one, in other letters, and its region."""
    salt = 1000 * size.seed

    def fill(connection: Connection) -> None:
        by = "PARTITION BY HASH (id)" if partitions else ""
        connection.execute(f"CREATE TABLE account (id int, email text, region int, amount int, visits int) {by}")
        for number in range(partitions):
            bounds = f"FOR VALUES WITH (MODULUS {partitions}, REMAINDER {number})"
            connection.execute(f"CREATE TABLE account_{number} PARTITION OF account {bounds}")
        email = _EMAIL.format("owner")
        connection.execute(f"""
            INSERT INTO account
            SELECT id, CASE owner WHEN n THEN {email} ELSE upper({email}) END, {draw("owner", salt, 100)},
                   {draw("n", salt + 1, 1000)}, 0
            FROM (SELECT n, {shuffled("n", rows, salt)} AS id,
                         CASE WHEN n > {rows - copies} THEN n - {rows - copies} ELSE n END AS owner
                  FROM generate_series(1, {rows}) n) numbered
            ORDER BY id;
            ALTER TABLE account ADD PRIMARY KEY (id); CREATE INDEX ON account (lower(email));
            CREATE TABLE purchase AS
            SELECT n AS id, {draw("n", salt + 2, rows)} AS account FROM generate_series(1, {size.of(300_000)}) n;
            ALTER TABLE purchase ADD PRIMARY KEY (id)""")

    calls = [
        "cqa_track(cqa_add_constraint('CREATE UNIQUE INDEX ON account (lower(email))'))",
        "cqa_set_mode('off', current_user::regrole)",
    ]
    return Dataset(f"accounts-{rows}-{copies}-{partitions}", fill, calls)


# What each mode reads of the accounts, found without the extension.
_ACCOUNTS = {
    "repaired": "SELECT DISTINCT ON (lower(email)) * FROM public.account ORDER BY lower(email), id",
    "certain": "SELECT * FROM public.account a "
    "WHERE NOT EXISTS (SELECT FROM public.account b WHERE lower(a.email) = lower(b.email) AND a.id <> b.id)",
}
_REPORT = "SELECT region, count(*), sum(amount) FROM account GROUP BY region"
_RANGES = """
SELECT region, count(*), count(*), sum(least), sum(most), true
FROM (SELECT region, min(amount) AS least, max(amount) AS most FROM account GROUP BY lower(email), region) keys
GROUP BY region"""


def _on_a_copy(mode: str, batch: Batch, connection: Connection) -> Iterator[tuple[object, ...]]:
    connection.execute(f"CREATE TEMP TABLE account AS {_ACCOUNTS[mode]}; CREATE INDEX ON account (id); ANALYZE account")
    for number, (text, values) in enumerate(batch):
        rows = connection.execute(text.replace("$1", values[0]) if values else text).fetchall()
        yield from rows if len(batch) == 1 else ((number, *row) for row in rows)


def _writer(rows: int) -> str:
    """It changes a column that no query reads, so that the answers stay the same."""
    return f"UPDATE account SET visits = visits + 1 WHERE id = (SELECT floor(random() * {rows})::int)"


def _read(name: str, work: str, way: str, data: Dataset, rows: int, mode: str, batch: Batch, target: Target) -> Case:
    settings = {"cqa.mode": mode, "cqa.on_uncertain": "omit"}
    contenders = {OURS: Statements(batch, settings), PLAIN: Statements(batch, exact=False)}
    check = partial(_on_a_copy, mode, batch)
    return Case(name, work, data, contenders, [target], check, plans=DEFAULTS, way=way, writer=_writer(rows))


def _queries(size: Size, rows: int) -> dict[str, tuple[str, Batch]]:
    def batch(text: str, count: int, below: int) -> Batch:
        return [(text, [str(key)]) for key in random.Random(size.seed).choices(range(max(1, below)), k=count)]

    shown = "SELECT id, email, amount FROM account WHERE id"
    join = "SELECT p.id, a.email FROM purchase p JOIN account a ON a.id = p.account WHERE p.id BETWEEN $1 AND $1 + 2999"
    total = "SELECT sum(amount) FROM account WHERE id BETWEEN $1 AND $1 + 29999"
    return {
        "row": ("a row by its primary key", batch(f"{shown} = $1", _LOOKUPS, rows)),
        "page": ("a page of 20 rows", batch(f"{shown} > $1 ORDER BY id LIMIT 20", _LOOKUPS // 4, rows)),
        "join": ("3,000 rows joined", batch(join, 20, size.of(300_000) - 3000)),
        "sum": ("30,000 rows summed", batch(total, 20, rows - 30_000)),
        "report": ("a report in 100 groups", [(_REPORT, ())] * 3),
    }


def reads(size: Size) -> Iterator[Case]:
    rows = size.of(1_000_000)
    queries = _queries(size, rows)
    for suffix, way, copies, limits in (
        ("", "10 duplicates", 10, {"row": 1.3, "page": 2, "join": 2, "sum": 2, "report": 1.2, "ranges": 1.5}),
        ("-2", "2%", rows // 50, {"row": 1.5, "page": 3, "join": 3, "sum": 3, "report": 2, "ranges": 2}),
    ):
        data = _accounts(size, rows, copies)
        for name, (work, batch) in queries.items():
            yield _read(f"track-{name}{suffix}", work, way, data, rows, "repaired", batch, at_most(limits[name]))
        for name in ("row", "page", "join"):
            (work, batch), target = queries[name], ratio_within(1.5, f"track-{name}{suffix}")
            yield _read(f"track-certain-{name}{suffix}", f"{work}, certain", way, data, rows, "certain", batch, target)
        columns = "region int, count_min bigint, count_max bigint, sum_min bigint, sum_max bigint, certain boolean"
        ranges = Statements([(call(_REPORT, columns, "cqa_ranges"), ())])
        contenders = {OURS: ranges, PLAIN: Statements([(_REPORT, ())], exact=False)}
        name, targets = f"track-ranges{suffix}", [at_most(limits["ranges"])]
        work, check = "the ranges of the report", rows_of(_RANGES)
        yield Case(name, work, data, contenders, targets, check, plans=DEFAULTS, way=way, writer=_writer(rows))
    parted, larger = _accounts(size, rows, 10, partitions=100), _accounts(size, 10 * rows, 10)
    for name in ("row", "page"):
        work, batch = queries[name]
        work = f"{work}, over 100 partitions"
        yield _read(f"track-parted-{name}", work, "10 duplicates", parted, rows, "repaired", batch, at_most(3))
    for name in ("row", "sum", "report"):
        # A tenth is allowed for noise.
        (work, batch), target = _queries(size, 10 * rows)[name], ratio_within(1.1, f"track-{name}")
        work = f"{work}, in ten times the rows"
        yield _read(f"track-larger-{name}", work, "10 duplicates", larger, 10 * rows, "repaired", batch, target)
