"""TPC-H and TPC-DS as published, in which one key in a hundred has a second row.

The generators and the queries come from DuckDB's extensions, and are read at run time.
"""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from importlib import resources
from pathlib import Path

import duckdb

from benches.model import Dataset, Size
from benches.tables import draw
from harness import Connection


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
                connection.execute(f"CREATE TABLE {table} ({columns}, delivery int)")
                with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv)") as copy, file.open("rb") as rows:
                    while chunk := rows.read(1 << 20):
                        copy.write(chunk)
                connection.execute(f"CREATE INDEX ON {table} ({key})")
        for index in self.indexes:
            connection.execute(f"CREATE INDEX ON {index}")

    def dataset(self, size: Size, duplicates: Duplicates) -> Dataset:
        keys = self.keys()
        calls = [f"cqa_add_key('{table}', '{{{key}}}')" for table, key in keys.items()]
        if duplicates is Duplicates.RANKED:
            calls += [f"cqa_prefer('{table}', '-delivery')" for table in keys]
        return Dataset(f"{self.name}-{duplicates.value}", partial(self._fill, size, duplicates), calls)

    def _fill(self, size: Size, duplicates: Duplicates, connection: Connection) -> None:
        connection.execute("SET work_mem = '256MB'")
        self.load(size.scale, connection)
        for table, key in self.keys().items():
            connection.execute(f"INSERT INTO {table} {_second_rows(connection, table, key, size.seed, duplicates)}")


def _second_rows(connection: Connection, table: str, key: str, seed: int, duplicates: Duplicates) -> str:
    """Unless it is a copy, a second row takes each column from the first, or, as often, from another row."""
    number = f"hashtextextended(concat_ws(' ', '{table}', {key}), 0)"
    names = [column.name for column in connection.execute(f"TABLE {table} LIMIT 0").description or []][:-1]
    mixed = (
        name
        if name in key.split(", ") or duplicates is Duplicates.COPIES
        else f"CASE {draw(number, seed + 2 + n, 2)} WHEN 0 THEN {name} ELSE lag({name}, 1, {name}) OVER w END"
        for n, name in enumerate(names)
    )
    return f"""SELECT {", ".join(mixed)}, 2 FROM {table} WHERE {draw(number, seed, 100)} = 0
        WINDOW w AS (ORDER BY {draw(number, seed + 1, 2**30)}, {key})"""


TPCH = Suite(
    "tpch",
    "dbgen",
    {"lineitem": "l_orderkey, l_linenumber", "partsupp": "ps_partkey, ps_suppkey"},
    ("lineitem (l_partkey, l_suppkey)", "orders (o_custkey)"),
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
