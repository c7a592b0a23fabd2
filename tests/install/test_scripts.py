"""The build scripts never change an installed server. Here apt, dpkg and sudo are mocks that record their calls."""

import shutil

import pytest

from harness import ROOT
from harness.installation import run

TOOLS = ["bash", "dirname", "mkdir", "rm", "touch", "cat", "sed", "awk", "chmod", "cut", "cksum"]
PG_CONFIG = """
for option; do
    case $option in
    --version) echo 'PostgreSQL 15.1' ;;
    --bindir) echo "$MOCKS" ;;
    --includedir-server) echo /usr/include/postgresql/mock/server ;;
    esac
done"""
APT_GET = """
echo "apt-get $*" >>"$MOCKS/calls"
case " $* " in
*" --simulate "*) echo "$PLAN" ;;
*" download "*) [[ " $OFFERED " == *" ${*: -1} "* ]] && touch headers.deb ;;
esac"""
MOCKS = {
    "pg_config": PG_CONFIG,
    "apt-get": APT_GET,
    "dpkg-query": """if [ "$1" = --search ]; then echo "postgresql-client-15: $2"; else printf 15.1-1; fi""",
    "dpkg-deb": "mkdir -p usr/include/postgresql/mock/server; touch usr/include/postgresql/mock/server/postgres.h",
    "id": """if [ "$1" = -u ]; then echo 1000; else echo someone; fi""",
    "sudo": """echo "sudo $*" >>"$MOCKS/calls"; [ "$1" != tee ] || cat >/dev/null""",
}
HEADERS = "postgresql-server-dev-15"


class Machine:
    """A plain user's machine, on which a server without headers is installed."""

    def __init__(self, folder):
        self.folder, self.mocks = folder, folder / "bin"
        self.mocks.mkdir()
        for tool in TOOLS:
            (self.mocks / tool).symlink_to(shutil.which(tool))
        for name, body in MOCKS.items():
            (self.mocks / name).write_text(f"#!{shutil.which('bash')}\n{body}\n")
            (self.mocks / name).chmod(0o755)
        (self.mocks / "calls").touch()

    def run(self, *command, **variables):
        own = {"PATH": self.mocks, "MOCKS": self.mocks, "CQA_CACHE": self.folder / "a cache", "PG_CONFIG": "pg_config"}
        return run(*command, env={name: str(text) for name, text in (own | variables).items()}, check=False)

    def calls(self, word):
        return [line for line in (self.mocks / "calls").read_text().splitlines() if word in line.split()]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("offered", [f"{HEADERS}=15.1-1 {HEADERS}", HEADERS])
def test_missing_headers_are_unpacked_and_not_installed(machine, offered):
    found = machine.run(ROOT / "scripts/pg-config", OFFERED=offered)
    assert found.returncode == 0, found.stderr
    assert machine.calls("sudo") == machine.calls("install") == []
    assert machine.calls("download")[-1].split()[-1] == offered.split()[0]

    pg_config = found.stdout.strip()
    headers, programs = machine.run(pg_config, "--includedir-server", "--bindir").stdout.splitlines()
    assert headers.startswith(str(machine.folder)) and programs == str(machine.mocks)
    # The scripts pass it on to one another.
    downloads = machine.calls("download")
    assert machine.run(ROOT / "scripts/pg-config", PG_CONFIG=pg_config).stdout == found.stdout
    assert machine.calls("download") == downloads


def test_headers_that_apt_lacks_are_named(machine):
    failed = machine.run(ROOT / "scripts/pg-config", OFFERED="")
    assert failed.returncode == 1 and f"install {HEADERS} 15.1-1" in failed.stderr


@pytest.mark.parametrize(
    ("line", "disturbed"),
    [
        ("Inst postgresql-15 [15.1-1] (15.2-1 Debian:12 [amd64])", "postgresql-15"),
        ("Inst postgresql-common [248] (250 Debian:12 [all]) []", "postgresql-common"),
        ("Remv pgbouncer [1.18]", "pgbouncer"),
    ],
)
def test_nothing_is_installed_that_would_disturb_a_server(machine, line, disturbed):
    refused = machine.run(ROOT / "scripts/deps", "lint", PLAN=f"Inst shellcheck (0.9 Debian:12 [amd64])\n{line}")
    assert refused.returncode == 1
    assert disturbed in refused.stderr and "apt-get install shellcheck" in refused.stderr
    assert machine.calls("sudo") == ["sudo apt-get update -qq"]


def test_packages_are_named_and_then_installed(machine):
    plan = "Inst shellcheck (0.9 Debian:12 [amd64])\nInst postgresql-client-16 (16.1 Debian:12 [amd64])"
    done = machine.run(ROOT / "scripts/deps", "lint", PLAN=plan)
    assert done.returncode == 0 and "shellcheck" in done.stderr
    assert {"install", "--no-upgrade", "--no-remove", "shellcheck"} <= set(machine.calls("sudo")[-1].split())


def test_user_without_sudo_is_told_what_to_ask_for(machine):
    (machine.mocks / "sudo").unlink()
    refused = machine.run(ROOT / "scripts/deps", "lint")
    assert refused.returncode == 1 and "administrator" in refused.stderr and "shellcheck" in refused.stderr
    assert machine.calls("apt-get") == []
