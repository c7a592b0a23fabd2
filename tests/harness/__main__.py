"""The commands behind `make demo`, `make psql`, `make server` and `make server-stop`."""

from __future__ import annotations

import argparse
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from harness import ROOT, Cluster, Database, Installation
from harness.installation import run

EXAMPLES = sorted((ROOT / "examples").glob("*.sql"))
# Links to the scratch cluster's folder, which cannot be in the checkout: the server's user may not get there.
SCRATCH = ROOT / "target/scratch"


def examples_database(installation: Installation) -> tuple[Database, str]:
    """A database on which the examples have run, and what they printed."""
    database = Cluster.create(installation).create_database("demo")
    return database, "".join(database.psql(example.read_text(), "--echo-all") for example in EXAMPLES)


def demo() -> int:
    """Prints the examples with their results."""
    with Installation.stage() as installation:
        print(examples_database(installation)[1], end="")
    print("`make psql` opens this database for your own queries.")
    return 0


def psql() -> int:
    """Leaves the user in psql on the examples' database."""
    with Installation.stage() as installation:
        database, _ = examples_database(installation)
        print("A throwaway database with the examples' tables. Try \\dt, TABLE cqa_constraints; or \\df+ cqa_*")
        # Ctrl-C is for psql, to cancel a query.
        signal.signal(signal.SIGINT, lambda *_: None)
        return subprocess.call(["psql"], env=database.environment())


def scratch_cluster() -> Cluster | None:
    """The cluster that `server` left behind, if any."""
    if not SCRATCH.exists():
        return None
    folder = SCRATCH.resolve()
    bindir = Path(run(os.environ["PG_CONFIG"], "--bindir").stdout.strip())
    return Cluster(Installation(folder.parent, bindir), folder)


def server() -> int:
    """Starts the scratch server, or gives it the new build, and makes its database anew."""
    cluster = scratch_cluster()
    if cluster:
        cluster.installation.install_extension()
        cluster.restart()
    else:
        cluster = Cluster.create(Installation.stage(keep=True))
        SCRATCH.parent.mkdir(exist_ok=True)
        SCRATCH.unlink(missing_ok=True)
        SCRATCH.symlink_to(cluster.folder)
    database = cluster.database("scratch")
    client = shlex.join([str(cluster.installation.bindir / "psql"), "--dbname", database.conninfo()])
    (SCRATCH / "psql").write_text(f'#!/bin/sh\nexec {client} "$@"\n')
    (SCRATCH / "psql").chmod(0o755)
    cluster.drop_database(database.name)
    cluster.create_database(database.name)
    print("Connect with target/scratch/psql. The log is target/scratch/server.log. Finish with `make server-stop`.")
    return 0


def server_stop() -> int:
    """Stops the scratch server and deletes its data."""
    if cluster := scratch_cluster():
        cluster.installation.remove()
    SCRATCH.unlink(missing_ok=True)
    return 0


COMMANDS = {"demo": demo, "psql": psql, "server": server, "server-stop": server_stop}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m harness", description=__doc__)
    parser.add_argument("command", choices=COMMANDS)
    sys.exit(COMMANDS[parser.parse_args().command]())
