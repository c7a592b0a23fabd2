"""TPC-H and TPC-DS as published, in which one key in a hundred has a second row.

The generators and the queries come from DuckDB's extensions, and are read at run time.
"""

from __future__ import annotations

import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from importlib import resources
from pathlib import Path

import duckdb
import psycopg

from benches.model import Dataset, Size, call
from benches.repairs import DELIVERY, add_repairs
from benches.tables import draw
from harness import Connection

# Each foreign key: the child, its columns and the parent.
References = tuple[tuple[str, str, str], ...]


class Duplicates(Enum):
    """What a key's second row is like."""

    DIFFERING = "differing"
    COPIES = "copies"
    # Differing, under a preference for the first row.
    RANKED = "ranked"


@dataclass(frozen=True)
class Suite:
    name: str
    generator: str
    # The keys of more than one column. Any other table's key is its first column.
    wide_keys: Mapping[str, str]
    # Further indexes, without which some plain queries take hours.
    indexes: tuple[str, ...]
    references: References = ()

    def _connect(self) -> duckdb.DuckDBPyConnection:
        folder = Path(str(resources.files(f"duckdb_extension_{self.name}")))
        connection = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})
        connection.load_extension(str(next(folder.rglob("*.duckdb_extension"))))
        return connection

    def queries(self) -> dict[int, str]:
        with self._connect() as source:
            return {number: text.strip() for number, text in source.execute(f"FROM {self.name}_queries()").fetchall()}

    def keys(self) -> dict[str, str]:
        with self._connect() as source:
            source.execute(f"CALL {self.generator}(sf = 0)")
            firsts = source.execute("SELECT table_name, column_name FROM duckdb_columns WHERE column_index = 1")
            return {table: self.wide_keys.get(table, column) for table, column in sorted(firsts.fetchall())}

    def load(self, scale: float, connection: Connection) -> None:
        """The tables without duplicates, each with a last column `delivery` that is 1."""
        with self._connect() as source, tempfile.TemporaryDirectory() as folder:
            source.execute(f"CALL {self.generator}(sf = {scale})")
            for table, key in self.keys().items():
                described = source.execute(f"DESCRIBE {table}").fetchall()
                columns = ", ".join(f"{name} {kind}" for name, kind, *_ in described)
                file = Path(folder) / "rows.csv"
                source.execute(f"COPY (SELECT *, 1 FROM {table}) TO '{file}' (HEADER false)")
                connection.execute(f"CREATE TABLE {table} ({columns}, {DELIVERY} int)")
                with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv)") as copy, file.open("rb") as rows:
                    while chunk := rows.read(1 << 20):
                        copy.write(chunk)
                connection.execute(f"CREATE INDEX ON {table} ({key})")
        for index in self.indexes:
            connection.execute(f"CREATE INDEX ON {index}")

    def dataset(self, size: Size, duplicates: Duplicates, *, with_references: bool = False) -> Dataset:
        keys, references = self.keys(), self.references if with_references else ()
        calls = [f"cqa_add_key('{table}', '{key}')" for table, key in keys.items()]
        if duplicates is Duplicates.RANKED:
            calls += [f"cqa_prefer_first('{table}', '{DELIVERY}')" for table in keys]
        for child, columns, parent in references:
            statement = f"ALTER TABLE {child} ADD FOREIGN KEY ({columns}) REFERENCES {parent} ({keys[parent]})"
            calls.append(f"cqa_add_constraint('{statement}')")
        name = f"{self.name}-{duplicates.value}{'-references' if references else ''} {size.scale:g}"
        return Dataset(name, partial(self._fill, size, duplicates, references), calls)

    def _fill(self, size: Size, duplicates: Duplicates, references: References, connection: Connection) -> None:
        connection.execute("SET work_mem = '256MB'")
        self.load(size.scale, connection)
        keys = self.keys()
        for child, column in {child: columns.split(", ")[-1] for child, columns, _ in references}.items():
            is_orphan = f"{draw(_number(child, keys[child]), size.seed - 1, 1000)} = 0"
            connection.execute(f"UPDATE {child} SET {column} = -1 - {column} WHERE {is_orphan}")
        for table, key in keys.items():
            twice = f"{draw(_number(table, key), size.seed, 100)} = 0"
            connection.execute(f"UPDATE {table} SET {DELIVERY} = 0 WHERE {twice}")
            connection.execute(f"INSERT INTO {table} {_second_rows(connection, table, key, size.seed, duplicates)}")
        add_repairs(connection, keys)


def columns_of(connection: Connection, query: str) -> str:
    """The column list for a query's answers."""
    described = connection.execute(f"SELECT * FROM ({query.rstrip(';')}) q LIMIT 0").description or []
    return ", ".join(f"c{number} {column.type_display}" for number, column in enumerate(described))


def range_columns_of(connection: Connection, query: str) -> str:
    """The same for its ranges. A list that cannot fit draws the one to use."""
    try:
        connection.execute(call(query, "wrong int", "cqa_ranges"))
    except psycopg.Error as error:
        if listed := re.search(r"AS t\((.*)\)", error.diag.message_hint or ""):
            return listed[1]
    return "wrong int"


def names_in(columns: str) -> list[str]:
    return [column.split()[0].strip('"') for column in re.sub(r"\(.*?\)", "", columns).split(", ")]


def _number(table: str, key: str) -> str:
    return f"hashtextextended(concat_ws(' ', '{table}', {key}), 0)"


def _second_rows(connection: Connection, table: str, key: str, seed: int, duplicates: Duplicates) -> str:
    """Unless it is a copy, a second row takes each column from the first, or, as often, from another row."""
    number = _number(table, key)
    names = [column.name for column in connection.execute(f"TABLE {table} LIMIT 0").description or []][:-1]
    mixed = (
        name
        if name in key.split(", ") or duplicates is Duplicates.COPIES
        else f"CASE {draw(number, seed + 2 + n, 2)} WHEN 0 THEN {name} ELSE lag({name}, 1, {name}) OVER w END"
        for n, name in enumerate(names)
    )
    return f"""SELECT {", ".join(mixed)}, 2 FROM {table} WHERE {DELIVERY} = 0
        WINDOW w AS (ORDER BY {draw(number, seed + 1, 2**30)}, {key})"""


TPCH = Suite(
    "tpch",
    "dbgen",
    {"lineitem": "l_orderkey, l_linenumber", "partsupp": "ps_partkey, ps_suppkey"},
    ("lineitem (l_partkey, l_suppkey)", "orders (o_custkey)"),
    (
        ("nation", "n_regionkey", "region"),
        ("supplier", "s_nationkey", "nation"),
        ("customer", "c_nationkey", "nation"),
        ("partsupp", "ps_partkey", "part"),
        ("partsupp", "ps_suppkey", "supplier"),
        ("orders", "o_custkey", "customer"),
        ("lineitem", "l_orderkey", "orders"),
        ("lineitem", "l_partkey, l_suppkey", "partsupp"),
    ),
)

TPCDS = Suite(
    "tpcds",
    "dsdgen",
    {
        "catalog_returns": "cr_item_sk, cr_order_number",
        "catalog_sales": "cs_item_sk, cs_order_number",
        "inventory": "inv_date_sk, inv_item_sk, inv_warehouse_sk",
        "store_returns": "sr_item_sk, sr_ticket_number",
        "store_sales": "ss_item_sk, ss_ticket_number",
        "web_returns": "wr_item_sk, wr_order_number",
        "web_sales": "ws_item_sk, ws_order_number",
    },
    (
        "catalog_sales (cs_ship_customer_sk)",
        "catalog_sales (cs_order_number)",
        "item (i_category)",
        "store_sales (ss_customer_sk)",
        "web_sales (ws_bill_customer_sk)",
        "web_sales (ws_order_number)",
    ),
)
