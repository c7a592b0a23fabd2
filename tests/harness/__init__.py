"""Throwaway PostgreSQL servers with the freshly built extension, for the tests, the benchmarks and the demo.

    with Installation.stage() as installation, Cluster.create(installation) as cluster:
        with cluster.create_database().connect() as connection:
            connection.execute("SELECT cqa_holds('SELECT true')")

Run such code through `scripts/run`, which builds the extension and says where it is.
"""

from harness.cluster import Cluster
from harness.database import Connection, Database
from harness.installation import ROOT, CommandError, Installation, node_environment

__all__ = ["ROOT", "Cluster", "CommandError", "Connection", "Database", "Installation", "node_environment"]
