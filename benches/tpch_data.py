"""TPC-H tables from tpchgen-cli, in which one key in twenty has a second row."""

from __future__ import annotations

import subprocess
from functools import partial

from benches.model import Dataset, Size
from benches.tables import draw
from harness import Connection

_MONEY = "numeric(15, 2)"

_COLUMNS = {
    "region": "r_regionkey int, r_name char(25), r_comment varchar(152)",
    "nation": "n_nationkey int, n_name char(25), n_regionkey int, n_comment varchar(152)",
    "supplier": f"""s_suppkey int, s_name char(25), s_address varchar(40), s_nationkey int, s_phone char(15),
        s_acctbal {_MONEY}, s_comment varchar(101)""",
    "customer": f"""c_custkey int, c_name varchar(25), c_address varchar(40), c_nationkey int, c_phone char(15),
        c_acctbal {_MONEY}, c_mktsegment char(10), c_comment varchar(117)""",
    "orders": f"""o_orderkey int, o_custkey int, o_orderstatus char(1), o_totalprice {_MONEY}, o_orderdate date,
        o_orderpriority char(15), o_clerk char(15), o_shippriority int, o_comment varchar(79)""",
    "lineitem": f"""l_orderkey int, l_partkey int, l_suppkey int, l_linenumber int, l_quantity {_MONEY},
        l_extendedprice {_MONEY}, l_discount {_MONEY}, l_tax {_MONEY}, l_returnflag char(1), l_linestatus char(1),
        l_shipdate date, l_commitdate date, l_receiptdate date, l_shipinstruct char(25), l_shipmode char(10),
        l_comment varchar(44)""",
}

KEYS = {
    "region": "r_regionkey",
    "nation": "n_nationkey",
    "supplier": "s_suppkey",
    "customer": "c_custkey",
    "orders": "o_orderkey",
    "lineitem": "l_orderkey, l_linenumber",
}


def _fill(size: Size, connection: Connection) -> None:
    connection.execute("SET work_mem = '256MB'")
    for table, columns in _COLUMNS.items():
        command = ["tpchgen-cli", "csv", "--scale-factor", str(size.scale), "--tables", table, "--stdout", "--quiet"]
        with connection.transaction(), subprocess.Popen(command, stdout=subprocess.PIPE) as generator:
            connection.execute(f"CREATE TABLE {table} ({columns})")
            with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv, HEADER, FREEZE)") as copy:
                while generator.stdout and (chunk := generator.stdout.read(1 << 20)):
                    copy.write(chunk)
        if generator.returncode:
            raise subprocess.CalledProcessError(generator.returncode, command)
        _duplicate(connection, table, size.seed)
        connection.execute(f"CREATE INDEX ON {table} ({KEYS[table]})")


def _duplicate(connection: Connection, table: str, seed: int) -> None:
    """A second row takes each column from the first, or, as often, from another row."""
    key = KEYS[table].split(", ")
    number = " * 8::bigint + ".join(key)
    names = [column.name for column in connection.execute(f"TABLE {table} LIMIT 0").description or []]
    mixed = (
        name
        if name in key
        else f"CASE {draw(number, seed + 2 + n, 2)} WHEN 0 THEN {name} ELSE lag({name}, 1, {name}) OVER w END"
        for n, name in enumerate(names)
    )
    connection.execute(f"""
        INSERT INTO {table} SELECT {", ".join(mixed)} FROM {table} WHERE {draw(number, seed, 20)} = 0
        WINDOW w AS (ORDER BY {draw(number, seed + 1, 2**30)}, {KEYS[table]})""")


def dataset(size: Size) -> Dataset:
    return Dataset(
        "tpch", partial(_fill, size), [f"cqa_add_key('{table}', '{{{key}}}')" for table, key in KEYS.items()]
    )
