"""The tests' own server, which must never touch the installation that it was copied from."""

from pathlib import Path


def test_the_server_uses_only_the_copy(installation, db):
    folders = db.execute("SELECT setting FROM pg_config WHERE name IN ('BINDIR', 'PKGLIBDIR', 'SHAREDIR')").fetchall()
    assert [Path(folder).is_relative_to(installation.prefix.resolve()) for (folder,) in folders] == [True] * 3
