"""Finding rules, blaming conflicts and cleaning, beside the best that people have without the extension."""

from __future__ import annotations

import importlib
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from benches.model import OURS, Answers, Case, Dataset, Program, Size, Statements, rows_of, sql
from benches.tables import Tables, draw, shuffled
from benches.targets import Target, at_most, faster, time_within
from harness import ROOT, Connection

# It is under the AGPL, so it is fetched for this row alone and is no part of the project.
_DESBORDANTE = "desbordante==2.5.0"
_PEER_FOLDER = ROOT / "target/desbordante"

# What every contender must find in the table `listing`.
_PLANTED = [("zip", "city"), ("zip", "state"), ("item", "category"), ("item", "brand"), ("shop size", "price")]


def _listing(size: Size, rows: int) -> Dataset:
    """15 columns: two that are nearly keys, some that follow from others in all but 1% of rows, and noise."""
    count, salt = size.of(rows), 1000 * size.seed

    def follows(left: str, column: int, values: int) -> str:
        return draw(
            f"CASE WHEN {draw('n', salt + 20 + column, 100)} = 0 THEN -n ELSE {left} END", salt + column, values
        )

    def fill(connection: Connection) -> None:
        connection.execute(f"""
            CREATE TABLE listing AS
            SELECT n AS id,
                   md5(CASE WHEN {draw("n", salt, 50)} = 0 THEN n / 2 ELSE n END::text) || '@example.com' AS email,
                   'name ' || {draw("n", salt + 1, max(1, count // 4))} AS name, zip,
                   'city ' || {follows("zip / 5", 2, 100000)} AS city, 's' || {follows("zip / 100", 3, 50)} AS state,
                   item, 'category ' || {follows("item", 4, 30)} AS category,
                   'brand ' || {follows("item", 5, 200)} AS brand,
                   shop, size, ({follows("shop * 10 + size", 6, 10000)} / 100.0)::numeric(6, 2) AS price,
                   date '2020-01-01' + {draw("n", salt + 7, 2000)} AS day, {draw("n", salt + 8, 20)} AS quantity,
                   {draw("n", salt + 9, 10)} = 0 AS is_gift
            FROM (SELECT n, {draw("n", salt + 10, 5000)} AS zip, {draw("n", salt + 11, 1000)} AS item,
                         {draw("n", salt + 12, 40)} AS shop, {draw("n", salt + 13, 6)} AS size
                  FROM generate_series(1::bigint, {count}) n OFFSET 0) drawn""")

    return Dataset(f"listing{rows}", fill)


def _desbordante() -> ModuleType:
    if not _PEER_FOLDER.exists():
        options = ["--quiet", "--disable-pip-version-check", "--target", str(_PEER_FOLDER)]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, _DESBORDANTE], check=True)
    sys.path.append(str(_PEER_FOLDER))
    return importlib.import_module("desbordante")


def _peer(algorithm: str, **options: Any) -> Program:
    """One of Desbordante's searches. Reading the exported file is timed, as reading the table is for cqa_suggest."""

    def prepare(connection: Connection) -> Callable[[], Answers]:
        search_type, folder = getattr(_desbordante().afd.algorithms, algorithm), tempfile.TemporaryDirectory()
        with connection.cursor().copy("COPY listing TO STDOUT (FORMAT csv, HEADER)") as copy:
            Path(folder.name, "listing.csv").write_bytes(b"".join(copy))
        names = [column.name for column in connection.execute("TABLE listing LIMIT 0").description or []]

        def search() -> Answers:
            running = search_type()
            running.load_data(table=(f"{folder.name}/listing.csv", ",", True))
            running.execute(max_lhs=2, **options)
            found = [({names[column] for column in fd.lhs_indices}, names[fd.rhs_index]) for fd in running.get_fds()]
            return [
                (left, right)
                for left, right in _PLANTED
                if any(to == right and columns <= set(left.split()) for columns, to in found)
            ]

        return search

    return Program(prepare)


def _suggest(size: Size) -> Iterator[Case]:
    found = "SELECT array_to_string(lhs, ' '), rhs[1] FROM cqa_suggest('listing')"
    ours = sql(f"{found} INTERSECT VALUES {', '.join(map(str, _PLANTED))}")
    peers = {"Pyro": _peer("Pyro", error=0.001), "Tane": _peer("Tane", error=0.5, afd_error_measure="mu_plus")}
    yield Case(
        "suggest",
        "`cqa_suggest` on 200,000 rows of 15 columns, beside Desbordante's searches, all with two on the left",
        _listing(size, 200_000),
        {OURS: ours, **peers},
        [faster(3, "both", *peers)],
        lambda _: _PLANTED,
    )
    targets = [time_within(12, "suggest")]
    data = _listing(size, 2_000_000)
    yield Case("suggest-2m", "`suggest` on two million rows", data, {OURS: ours}, targets, lambda _: _PLANTED)


def _accounts(size: Size) -> Dataset:
    count, salt = size.of(1_000_000), 1000 * size.seed
    person = f"{shuffled('n', count, salt)} % {count - count // 50}"

    def fill(connection: Connection) -> None:
        connection.execute(f"""
            CREATE TABLE account AS
            SELECT n AS id, left(md5(({person})::text), 16) || '@example.com' AS email,
                   'name ' || n AS name, timestamp '2020-01-01' + n * interval '1 minute' AS created_at
            FROM generate_series(1, {count}) n;
            CREATE TABLE post AS
            SELECT n AS id, 1 + {draw("n", salt, count)} AS author, md5(n::text) AS title
            FROM generate_series(1, {count}) n;
            ALTER TABLE account ADD PRIMARY KEY (id); CREATE INDEX ON account (email); CREATE INDEX ON post (author);
            ALTER TABLE post ADD PRIMARY KEY (id), ADD FOREIGN KEY (author) REFERENCES account;
            CREATE TABLE account_backup (LIKE account); CREATE TABLE post_backup (LIKE post)""")

    return Dataset("accounts", fill, ["cqa_add_key('account', '{email}')", "cqa_prefer_first('account', 'id')"])


_LOSERS = {
    "grouping": """SELECT id, winner FROM account JOIN (SELECT email, min(id) AS winner FROM account
                   GROUP BY email HAVING count(*) > 1) repeated USING (email) WHERE id <> winner""",
    "window": """SELECT * FROM (SELECT id, min(id) OVER (PARTITION BY email) AS winner FROM account) ranked
                 WHERE id <> winner""",
}
_BY_HAND = """
    WITH loser AS MATERIALIZED ({losers}),
    moved AS (UPDATE post SET author = winner FROM loser WHERE author = loser.id
              RETURNING post.id, loser.id AS author, title),
    gone AS (DELETE FROM account USING loser WHERE account.id = loser.id RETURNING account.*),
    posts_kept AS (INSERT INTO post_backup TABLE moved), accounts_kept AS (INSERT INTO account_backup TABLE gone)
    SELECT"""


def _within_the_best(factor: float, contenders: Sequence[str]) -> Target:
    return Target(f"≤ {factor:g} × the quicker of these", faster(1 / factor, "", *contenders).holds)


def _clean(size: Size) -> Case:
    outcome = "SELECT count(*), sum(id), (SELECT sum(id::numeric * author) FROM post) FROM account"
    contenders: dict[str, Statements | Program] = {
        OURS: Statements([("SELECT * FROM cqa_clean('account', 'log')", ())], outcome=outcome)
    }
    for name, losers in _LOSERS.items():
        contenders[name] = Statements([(_BY_HAND.format(losers=losers), ())], {"work_mem": "256MB"}, outcome=outcome)
    work = "`cqa_clean` of 2% duplicates with a million children, beside hand-written SQL that keeps a backup"
    return Case("clean", work, _accounts(size), contenders, [_within_the_best(1.5, list(_LOSERS))])


def _blame(size: Size) -> Iterator[Case]:
    data = Tables(size, dirty=0.02).dataset("blame")
    # Each check gives the conflicts of the table s that are to blame, and the answers that each reaches.
    differing = "(SELECT k, count(DISTINCT {0}) AS ways FROM s GROUP BY k HAVING count(DISTINCT {0}) > 1) differing"
    for name, work, query, check in (
        ("blame", "one table", "SELECT k, b FROM s", f"SELECT k, ways FROM {differing.format('b')}"),
        (
            "blame-join",
            "a join",
            "SELECT r.k, s.k, s.b FROM r JOIN s ON r.fk = s.k",
            f"""SELECT differing.k, ways * count(DISTINCT r.k) FROM {differing.format("b")}
                JOIN r ON r.fk = differing.k GROUP BY differing.k, ways""",
        ),
    ):
        listed = f"""SELECT DISTINCT (row_data -> 'k')::int, answers FROM cqa_blame($${query}$$)
                     WHERE relation = 's'::regclass"""
        contenders: dict[str, Statements | Program] = {
            OURS: sql(listed),
            "cqa_classify": sql(f"SELECT count(*) FROM cqa_classify($${query}$$) WHERE NOT certain", exact=False),
        }
        described = f"`cqa_blame` of {work}, with 2% of rows in conflict"
        yield Case(name, described, data, contenders, [at_most(1.5, "cqa_classify")], rows_of(check))


def cases(size: Size) -> Iterator[Case]:
    yield from _suggest(size)
    yield _clean(size)
    yield from _blame(size)
