"""The ways into one database: psycopg, psql and the other client programs."""

from __future__ import annotations

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
from psycopg import sql
from psycopg.conninfo import make_conninfo
from psycopg.rows import TupleRow

from harness.installation import Installation, run

Connection = psycopg.Connection[TupleRow]

SUPERUSER = "postgres"
# Only names the socket's file. Every cluster has a folder of its own, so they can all share it.
PORT = 5432


@dataclass(frozen=True)
class Database:
    """A database of a throwaway cluster. Every role may connect without a password."""

    installation: Installation
    host: str
    name: str
    port: int = PORT

    def conninfo(self, **parameters: str) -> str:
        """A libpq connection string; `parameters` such as `user` replace the defaults."""
        defaults = {"host": self.host, "port": str(self.port), "dbname": self.name, "user": SUPERUSER}
        return make_conninfo("", **(defaults | parameters))

    def connect(self, *, autocommit: bool = True, **options: Any) -> Connection:
        """A psycopg connection. `options` are those of `psycopg.connect`, such as `user`."""
        return psycopg.connect(self.conninfo(), autocommit=autocommit, **options)

    def execute(self, statements: str | sql.Composed) -> None:
        """Runs SQL on a connection of its own."""
        with self.connect() as connection:
            connection.execute(statements)

    def environment(self, user: str = SUPERUSER) -> dict[str, str]:
        """The environment in which a client program connects to this database."""
        return os.environ | {
            "PATH": f"{self.installation.bindir}{os.pathsep}{os.environ['PATH']}",
            "PGHOST": self.host,
            "PGPORT": str(self.port),
            "PGDATABASE": self.name,
            "PGUSER": user,
            "PGCLIENTENCODING": "UTF8",
            "LC_ALL": "C.UTF-8",
        }

    def run(
        self, program: str, *arguments: str | Path, user: str = SUPERUSER, **options: Any
    ) -> subprocess.CompletedProcess[str]:
        """Runs pg_dump, pgbench, node or the like on this database; a failure raises, unless `check=False`."""
        environment = self.environment(user) | dict(options.pop("env", {}))
        return run(program, *arguments, env=environment, **options)

    def psql(self, script: str, *arguments: str, user: str = SUPERUSER) -> str:
        """What psql prints for `script`. The first error raises."""
        options = ["--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", *arguments]
        return self.run("psql", *options, user=user, input=script).stdout

    def transcript(self, script: str) -> str:
        """The statements of `script`, each followed by its result, notices or error, as pg_regress records them."""
        options = ["--no-psqlrc", "--quiet", "--echo-all"]
        output = self.run("psql", *options, input=script, stderr=subprocess.STDOUT, check=False).stdout
        return "".join(f"{line.rstrip()}\n" for line in output.splitlines())
