"""Options and fixtures for all tests."""

import difflib
import re
from contextlib import ExitStack

import pytest

from harness import Cluster, Installation


def pytest_addoption(parser):
    group = parser.getgroup("cqa_ext")
    group.addoption("--accept", action="store_true", help="rewrite the files of expected output")
    group.addoption("--cases", type=int, default=600, help="how many cases the differential test draws")
    group.addoption("--seed", type=int, default=0, help="the first seed of the differential test and the campaign")
    group.addoption("--rounds", type=int, default=300, help="how many seeds each test of the random campaign takes")
    group.addoption("--families", type=int, default=100, help="how many random families of tables are cleaned")
    group.addoption("--calls", type=int, default=1500, help="over how many calls a connection's memory must stay flat")
    group.addoption(
        "--features",
        default="",
        help="keep only differential cases with all these features; no-NAME excludes one (comma-separated)",
    )
    group.addoption("--checks", default="", help="run only these checks of the differential test (comma-separated)")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*extensions): skip where the server lacks these contrib modules")


@pytest.fixture(autouse=True)
def _skip_without_needed_extensions(request):
    for marker in request.node.iter_markers("needs"):
        for name in marker.args:
            if not request.getfixturevalue("installation").has_extension(name):
                pytest.skip(f"this server has no {name}")


@pytest.fixture(scope="session")
def installation():
    """A private copy of the server's files, with the extension installed."""
    with Installation.stage() as staged:
        yield staged


@pytest.fixture(scope="session")
def cluster(installation):
    """The cluster that most tests share. A test that changes its settings or stops it uses `make_cluster`."""
    with Cluster.create(installation) as shared:
        yield shared


@pytest.fixture
def make_cluster(installation):
    """Makes clusters that go when the test ends; takes the options of `Cluster.create`, or `standby_of=cluster`."""
    with ExitStack() as clusters:

        def make(standby_of=None, **options):
            new = standby_of.create_standby(**options) if standby_of else Cluster.create(installation, **options)
            return clusters.enter_context(new)

        yield make


@pytest.fixture
def lone_database(make_cluster):
    """A database on a server of its own, where no other test's DDL empties a connection's caches."""
    return make_cluster(settings={"autovacuum": "off"}).create_database()


@pytest.fixture
def lone_db(lone_database):
    with lone_database.connect() as connection:
        connection.execute("SET statement_timeout = '1min'")
        yield connection


@pytest.fixture
def make_database(cluster):
    """Makes databases in the shared cluster; takes the options of `Cluster.create_database`.

    They go when the test ends, and so do the roles that it made. A backend that crashed or leaked fails the test.
    """
    log_start = cluster.log_file.stat().st_size
    made = []

    def make(*arguments, **options):
        made.append(cluster.create_database(*arguments, **options))
        return made[-1]

    yield make

    log = cluster.log(log_start)
    crashed = re.search(r"was terminated by signal|PANIC: ", log)
    if crashed:
        cluster.restart()
    for database in made:
        cluster.drop_database(database.name)
    with cluster.database().connect() as connection:
        roles = connection.execute("SELECT oid::regrole::text FROM pg_roles WHERE oid >= 16384").fetchall()
        for (role,) in roles:
            connection.execute(f"DROP OWNED BY {role} CASCADE")
        for (role,) in roles:
            connection.execute(f"DROP ROLE {role}")
    assert not crashed, f"a backend crashed:\n{log[-4000:]}"
    assert re.findall(r"WARNING: .*(?:leak|was not closed|still active|non-empty SPI stack).*", log)[:5] == []


@pytest.fixture
def database(make_database):
    """A new database with the extension."""
    return make_database()


@pytest.fixture
def db(database):
    """A superuser's connection to `database`, in autocommit."""
    connection = database.connect()
    yield connection
    connection.close()


@pytest.fixture
def assert_output(request):
    """Compares a text with a file of expected output, which `--accept` rewrites instead."""

    def compare(actual, file):
        actual = "".join(f"{line.rstrip()}\n" for line in actual.splitlines())
        if request.config.getoption("accept"):
            file.parent.mkdir(exist_ok=True)
            file.write_text(actual)
        expected = file.read_text() if file.exists() else ""
        if actual != expected:
            diff = difflib.unified_diff(expected.splitlines(True), actual.splitlines(True), file.name, "actual")
            pytest.fail("".join(diff), pytrace=False)

    return compare


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    """Prints what tests have noted of their own choices."""
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        if note := dict(report.user_properties).get("note"):
            terminalreporter.write_line(str(note))
