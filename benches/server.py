"""The benchmarks' cluster, and its databases."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benches.model import Dataset, Size
from harness import Cluster, Database, Installation

# These only make loading quicker. Every setting that bears on a query keeps its default.
_LOADING = {"wal_level": "minimal", "max_wal_senders": "0", "max_wal_size": "4GB", "maintenance_work_mem": "512MB"}


@contextmanager
def cluster_in(folder: Path | None) -> Iterator[Cluster]:
    """A running cluster: the one that is kept in `folder`, made at first use, or else a throwaway one."""
    with Installation.stage() as installation:
        if folder is None:
            cluster = Cluster.create(installation, settings=_LOADING, start=False)
        else:
            cluster = Cluster(installation, folder.resolve() / f"pg{installation.version}")
            if not cluster.data.exists():
                folder.mkdir(parents=True, exist_ok=True)
                made = Cluster.create(installation, settings=_LOADING, start=False)
                shutil.move(made.folder, cluster.folder)
                if installation.owner:
                    for path in (cluster.folder, *cluster.folder.rglob("*")):
                        shutil.chown(path, installation.owner.pw_uid, installation.owner.pw_gid)
                cluster.configure({"unix_socket_directories": cluster.host})
        cluster.start()
        try:
            yield cluster
        finally:
            cluster.stop()


def database_for(cluster: Cluster, dataset: Dataset, size: Size) -> Database:
    """The dataset's database, with this build of the extension and the constraints."""
    database = cluster.database(f"{dataset.name} {size.scale:g} {size.seed}")
    with cluster.database().connect() as connection:
        if dataset.fleeting:
            cluster.drop_database(database.name)
        if not connection.execute("SELECT FROM pg_database WHERE datname = %s", [database.name]).rowcount:
            print(f"Generating {dataset.name}", file=sys.stderr, flush=True)
            # It gets its name last, so that a run that is interrupted leaves no half of a dataset.
            cluster.drop_database("unfinished")
            with cluster.create_database("unfinished", extension=False).connect() as filling:
                filling.execute("CREATE EXTENSION cqa_ext")
                dataset.fill(filling)
                filling.execute("VACUUM (FREEZE, ANALYZE)")
            connection.execute(f'ALTER DATABASE unfinished RENAME TO "{database.name}"')
            connection.execute("CHECKPOINT")
    with database.connect() as connection:
        if not dataset.fleeting:
            connection.execute("DROP EXTENSION IF EXISTS cqa_ext CASCADE; CREATE EXTENSION cqa_ext")
        for constraint in dataset.constraints:
            connection.execute(f"SELECT {constraint}")
    return database
