"""A throwaway cluster that listens only on a Unix socket in its own folder."""

from __future__ import annotations

import itertools
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from psycopg import sql

from harness.database import PORT, SUPERUSER, Database
from harness.installation import CommandError, Installation

Settings = Mapping[str, str | int]

# No data here has to outlive a crash, and the output must not depend on the machine.
_DEFAULTS: Settings = {
    "listen_addresses": "",
    "port": PORT,
    "fsync": "off",
    "synchronous_commit": "off",
    "full_page_writes": "off",
    "timezone": "UTC",
    "lc_messages": "C",
    "datestyle": "iso, mdy",
}
_TEMPLATE = "cqa_template"


class Cluster:
    """One server. `folder` holds its socket, its log and its data directory."""

    def __init__(self, installation: Installation, folder: Path) -> None:
        self.installation = installation
        self.folder = folder
        self.data = folder / "data"
        self.log_file = folder / "server.log"
        self.host = str(folder)
        self.port = PORT
        self._numbers = itertools.count(1)
        self._has_template = False

    @classmethod
    def create(
        cls,
        installation: Installation,
        *,
        encoding: str = "UTF8",
        locale: str = "C",
        settings: Settings | None = None,
        initdb_options: Sequence[str] = (),
        start: bool = True,
    ) -> Self:
        """Runs initdb and starts the server. `settings` go into postgresql.conf."""
        self = cls(installation, installation.private_folder())
        options = [f"--username={SUPERUSER}", f"--encoding={encoding}", f"--locale={locale}", *initdb_options]
        installation.run_as_server("initdb", "--no-sync", "--auth=trust", *options, self.data)
        self.configure({**_DEFAULTS, "unix_socket_directories": self.host, **(settings or {})})
        if start:
            self.start()
        return self

    def create_standby(self, settings: Settings | None = None) -> Cluster:
        """Starts a hot standby that streams from this cluster."""
        standby = Cluster(self.installation, self.installation.private_folder())
        source = ["--host", self.host, "--port", str(self.port), "--username", SUPERUSER]
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        self.installation.run_as_server("pg_basebackup", *source, *options, "--pgdata", standby.data)
        standby.configure({"unix_socket_directories": standby.host, **(settings or {})})
        standby.start()
        return standby

    def configure(self, settings: Settings) -> None:
        """Adds to postgresql.conf, for the next start."""
        with (self.data / "postgresql.conf").open("a") as conf:
            for name, value in settings.items():
                quoted = str(value).replace("\\", "\\\\").replace("'", "''")
                conf.write(f"{name} = '{quoted}'\n")

    def start(self) -> None:
        """Returns when the server accepts connections."""
        try:
            self.installation.run_as_server("pg_ctl", "start", "--pgdata", self.data, "--log", self.log_file)
        except CommandError as error:
            raise CommandError(f"{error}\n{self.log()}") from None

    def stop(self, mode: str = "fast") -> None:
        """Stops the server if it runs, and keeps its data."""
        if (self.data / "postmaster.pid").exists():
            self.installation.run_as_server("pg_ctl", "stop", "--pgdata", self.data, "--mode", mode)

    def restart(self) -> None:
        """Stops and starts the server."""
        self.stop()
        self.start()

    def remove(self) -> None:
        """Stops the server and deletes its data."""
        self.stop("immediate")
        shutil.rmtree(self.folder, ignore_errors=True)

    def log(self, start: int = 0) -> str:
        """The server's log, from the byte `start`."""
        with self.log_file.open("rb") as log:
            log.seek(start)
            return log.read().decode(errors="replace")

    def database(self, name: str = "postgres") -> Database:
        """A database that exists already."""
        return Database(self.installation, self.host, name)

    def create_database(self, name: str | None = None, *, extension: bool = True, options: str = "") -> Database:
        """A new database. `options` are those of CREATE DATABASE, such as `ENCODING 'LATIN1'`."""
        database = self.database(name or f"test_{next(self._numbers)}")
        from_template = extension and not options and database.name != _TEMPLATE
        if from_template and not self._has_template:
            self.drop_database(_TEMPLATE)
            self.create_database(_TEMPLATE)
            self._has_template = True
        names = map(sql.Identifier, (database.name, _TEMPLATE if from_template else "template0"))
        self.database().execute(sql.SQL("CREATE DATABASE {} TEMPLATE {} {}").format(*names, sql.SQL(options)))
        if extension and not from_template:
            database.execute("CREATE EXTENSION cqa_ext")
        return database

    def drop_database(self, name: str) -> None:
        """Drops a database if it exists, ending its connections."""
        self.database().execute(sql.SQL("DROP DATABASE IF EXISTS {} WITH (FORCE)").format(sql.Identifier(name)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()
