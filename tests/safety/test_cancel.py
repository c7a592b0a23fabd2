"""Long work reports its phase, and can be stopped in it. benches/ measures how quickly."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.checks import certain, outcome, until, value
from harness.workloads import ENDLESS, load_endless


@pytest.fixture(scope="module")
def loaded(cluster):
    database = cluster.create_database()
    with database.connect() as connection:
        load_endless(connection)
    yield database
    cluster.drop_database(database.name)


def stop_in_its_phase(connection, work, stop):
    """Starts the work, calls `stop` once it has reported its phase three times, and returns how it ended."""
    heard = []
    connection.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    connection.execute("SET cqa.max_repairs = 2000000000; SET cqa.progress_interval = '20ms'")
    with ThreadPoolExecutor(1) as pool:
        ending = pool.submit(outcome, connection, work.statement)
        try:
            until(lambda: ending.done() or sum(f'phase "{work.phase}"' in line for line in heard) >= 3)
        finally:
            stop()
        return ending.result()


@pytest.mark.parametrize("name", ENDLESS)
def test_cancel_and_timeout(loaded, name):
    with loaded.connect() as db:
        assert stop_in_its_phase(db, ENDLESS[name], db.cancel_safe) == "57014"
        db.execute("RESET cqa.progress_interval; SET statement_timeout = '300ms'")
        assert outcome(db, ENDLESS[name].statement) == "57014"
        db.execute("RESET statement_timeout")
        assert certain(db, "SELECT k FROM keyed WHERE k < 2") == [0, 1]


@pytest.mark.parametrize("name", ENDLESS)
def test_terminating_a_backend_harms_no_other(loaded, name):
    with loaded.connect() as db, loaded.connect() as other:
        pid = db.info.backend_pid
        terminate = lambda: other.execute("SELECT pg_terminate_backend(%s, 60000)", [pid])  # noqa: E731
        assert stop_in_its_phase(db, ENDLESS[name], terminate) == "57P01"
        assert value(other, "SELECT count(*) FROM pg_stat_activity WHERE pid = %s", pid) == 0


def test_progress_reports_are_off_by_default_and_change_no_answer(loaded):
    with loaded.connect() as db:
        heard = []
        db.add_notice_handler(lambda notice: heard.append(notice.message_primary))
        query = "SELECT a.k FROM keyed a JOIN keyed b USING (k)"
        db.execute("SET cqa.strategy = hypergraph")
        assert (certain(db, query), heard) == (list(range(10000)), [])
        db.execute("SET cqa.progress_interval = 1; SET cqa.debug_paths = solver")
        assert certain(db, query) == list(range(10000))
        assert heard
