"""Real clients, through the functions, a certain view and mode certain. Role `reporting` starts in the mode."""

import json

import psycopg
import pytest
import sqlalchemy
from sqlalchemy import ForeignKey, func, orm, select

from harness import ROOT, node_environment
from harness.checks import column, error, rows

# Brown's age is in doubt, and White's city.
SCHEMA = """
CREATE TABLE town (city text PRIMARY KEY, county text);
INSERT INTO town VALUES ('Amherst', 'Erie'), ('Clarence', 'Erie'), ('Lockport', 'Niagara');
CREATE TABLE person (name varchar(20), city text REFERENCES town, age int);
INSERT INTO person VALUES ('Brown', 'Amherst', 30), ('Brown', 'Amherst', 31), ('Green', 'Clarence', 40),
    ('Grey', 'Amherst', 50), ('White', 'Amherst', 60), ('White', 'Lockport', 60), ('Young', 'Amherst', 10);
SELECT cqa_add_key('person', '{name}');
SELECT cqa_create_view('resident', 'SELECT name, city FROM person');
CREATE ROLE reporting LOGIN;
GRANT ALL ON town, person, resident TO reporting;
SELECT cqa_set_mode('certain', 'reporting');
"""
QUERY = "SELECT name, age FROM person WHERE city = $1 AND age > $2 ORDER BY name"
CITIES = ["Amherst", "Amherst", "Amherst", "Clarence"]


@pytest.fixture(autouse=True)
def _schema(database):
    database.execute(SCHEMA)


@pytest.fixture
def reporting(database):
    with database.connect(user="reporting") as connection:
        yield connection


def test_psql(database):
    script = f"""
        SELECT * FROM cqa_answers($${QUERY}$$, :'city', '20') AS t(name text, age int);
        SELECT name FROM person WHERE city = :'city' ORDER BY name DESC LIMIT 2 \\; SELECT count(*) FROM person;
        PREPARE by_city AS {QUERY};
        EXECUTE by_city(:'city', 0);
        \\copy (SELECT name FROM person WHERE age = 60) TO STDOUT
        \\set FETCH_COUNT 3
        SELECT city FROM person ORDER BY city;
    """
    output = database.psql(script, "--tuples-only", "--no-align", "--set=city=Amherst", user="reporting")
    assert output.split() == ["Grey|50", "Young", "Grey", "5", "Grey|50", "Young|10", "White", *CITIES]


@pytest.mark.parametrize("mode", ["off", "certain"])
def test_psycopg_functions(reporting, mode):
    reporting.execute("SELECT cqa_set_mode(%s)", [mode])
    answers = "SELECT * FROM cqa_answers(%s, %s, %s) AS t(name text, age int)"
    assert rows(reporting, answers, QUERY, "Amherst", "20") == [("Grey", 50)]
    assert rows(reporting, answers.replace("%s, %s)", "%s::text, %s)"), QUERY, "Amherst", 20) == [("Grey", 50)]
    assert rows(reporting, "SELECT cqa_truth(%s, %s)", "SELECT FROM person WHERE age = $1", 31) == [(None,)]
    assert column(reporting, "SELECT name FROM resident WHERE city = %s ORDER BY 1 LIMIT 2", "Amherst") == [
        "Brown",
        "Grey",
    ]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("prepare", [False, True])
def test_psycopg_mode(reporting, db, prepare, binary):
    query = "SELECT name, age FROM person WHERE city = ANY (%s) AND age > %s ORDER BY name LIMIT %s"

    def ask(connection, *arguments):
        return connection.execute(query, arguments, prepare=prepare, binary=binary)

    for _ in range(4):
        assert ask(reporting, ["Amherst"], 0, 5).fetchall() == [("Grey", 50), ("Young", 10)]
        assert ask(reporting, ["Amherst", "Lockport"], 55, None).fetchall() == [("White", 60)]

    def described(connection):
        result = ask(connection, ["Amherst"], 0, 1).pgresult
        parts = (result.fname, result.ftype, result.fmod, result.ftable, result.ftablecol)
        return [[part(number) for part in parts] for number in range(result.nfields)]

    assert described(reporting) == described(db)


def test_psycopg_cursors_copy_and_pipeline(reporting):
    with reporting.transaction(), reporting.cursor("named", scrollable=True) as cursor:
        cursor.execute("SELECT city FROM person WHERE age > %s ORDER BY city", [0])
        assert cursor.fetchmany(3) == [("Amherst",)] * 3
        cursor.scroll(-1)
        assert cursor.fetchall() == [("Amherst",), ("Clarence",)]
    with reporting.cursor().copy("COPY (SELECT city FROM person ORDER BY 1) TO STDOUT") as copy:
        assert [city for (city,) in copy.rows()] == CITIES
    assert [city for (city,) in reporting.cursor().stream("SELECT city FROM person ORDER BY 1")] == CITIES
    with reporting.pipeline():
        reporting.execute("DELETE FROM person WHERE age = %s", [31])
        assert column(reporting, "SELECT age FROM person WHERE name = %s", "Brown") == [30]


def test_prepared_statement_follows_another_connection(reporting, db):
    def ages():
        query = "SELECT age FROM person WHERE name = %s ORDER BY age"
        return [age for (age,) in reporting.execute(query, ["Brown"], prepare=True)]

    reporting.execute("SET plan_cache_mode = force_generic_plan")
    assert ages() == []
    db.execute("SELECT cqa_prefer('person', 'age')")
    assert ages() == [31]
    db.execute("SELECT cqa_prefer('person', NULL), cqa_drop_constraint('person_name_key')")
    assert ages() == [30, 31]
    db.execute("SELECT cqa_add_key('person', '{name}')")
    assert ages() == []


def test_large_result_spills_and_scrolls(reporting):
    reporting.execute("INSERT INTO person SELECT n, 'Clarence', n FROM generate_series(100, 20099) n")
    reporting.execute("SET work_mem = '64kB'")
    with reporting.cursor("held", scrollable=True, withhold=True) as cursor:
        cursor.execute("SELECT age FROM person ORDER BY age")
        assert [age for (age,) in cursor] == [10, 40, 50, 60, *range(100, 20100)]
        cursor.scroll(1, mode="absolute")
        assert cursor.fetchone() == (40,)
    assert error(reporting, "SELECT 1 / (age - 15000) FROM person").sqlstate == "22012"
    assert column(reporting, "SELECT age FROM person WHERE name = %s", "15000") == [15000]


class Base(orm.DeclarativeBase):
    pass


class Town(Base):
    __tablename__ = "town"
    city: orm.Mapped[str] = orm.mapped_column(primary_key=True)
    county: orm.Mapped[str]
    people: orm.Mapped[list["Person"]] = orm.relationship(back_populates="town", order_by="Person.name")


class Person(Base):
    __tablename__ = "person"
    name: orm.Mapped[str] = orm.mapped_column(primary_key=True)
    city: orm.Mapped[str] = orm.mapped_column(ForeignKey("town.city"))
    age: orm.Mapped[int]
    town: orm.Mapped[Town] = orm.relationship(back_populates="people")


@pytest.fixture
def session(database):
    def connect():
        return database.connect(user="reporting", autocommit=False)

    engine = sqlalchemy.create_engine("postgresql+psycopg://", creator=connect, poolclass=sqlalchemy.NullPool)
    with orm.Session(engine) as opened:
        yield opened


def test_sqlalchemy_reads(session):
    assert session.get(Person, "Grey").town.county == "Erie"
    assert session.get(Person, "Brown") is None
    page = select(Person).where(Person.age > 5).order_by(Person.age.desc()).offset(1).limit(2)
    assert [person.name for person in session.scalars(page)] == ["Green", "Young"]
    by_county = select(Person.name).join(Person.town).where(Town.county == "Erie").order_by(Person.name)
    assert session.scalars(by_county).all() == ["Brown", "Green", "Grey", "Young"]
    assert session.scalars(select(Town.city).where(~Town.people.any())).all() == []
    assert session.query(Person).count() == 5
    streamed = select(Person.city).order_by(Person.city).execution_options(yield_per=2)
    assert list(session.scalars(streamed)) == CITIES
    with pytest.raises(sqlalchemy.exc.NotSupportedError, match="cqa_ranges") as raised:
        session.scalar(select(func.sum(Person.age)))
    assert isinstance(raised.value.orig, psycopg.errors.FeatureNotSupported)


@pytest.mark.parametrize("load", [orm.lazyload, orm.joinedload, orm.selectinload, orm.subqueryload])
def test_sqlalchemy_relationships(session, load):
    towns = session.scalars(select(Town).options(load(Town.people)).order_by(Town.city).limit(2)).unique()
    people = {town.city: [person.name for person in town.people] for town in towns}
    assert people == {"Amherst": ["Grey", "Young"], "Clarence": ["Green"]}


def test_sqlalchemy_writes(session):
    session.get(Person, "Grey").age = 51
    session.add(Person(name="Black", city="Lockport", age=70))
    session.commit()
    assert session.scalars(select(Person.age).where(Person.age > 50).order_by(Person.age)).all() == [51, 60, 70]
    assert session.scalars(select(Person.age).where(Person.name == "Brown").with_for_update()).all() == [30, 31]


def test_sqlalchemy_functions_and_reflection(session):
    answers = func.cqa_answers(QUERY, "Amherst", "20").table_valued(
        sqlalchemy.column("name", sqlalchemy.Text), sqlalchemy.column("age", sqlalchemy.Integer)
    )
    assert session.execute(select(answers.render_derived(with_types=True))).all() == [("Grey", 50)]
    assert session.scalar(select(func.cqa_holds("SELECT FROM person WHERE age > $1", 55))) is True
    view = sqlalchemy.Table("resident", sqlalchemy.MetaData(), autoload_with=session.connection())
    assert [(each.name, str(each.type)) for each in view.columns] == [("name", "VARCHAR(20)"), ("city", "TEXT")]
    assert session.scalars(select(view.c.name).where(view.c.city == "Clarence")).all() == ["Green"]


def test_node_postgres(database):
    output = database.run("node", ROOT / "tests/clients/node.js", user="reporting", env=node_environment()).stdout
    assert json.loads(output) == {
        "answers": [["Grey", 50]],
        "holds": [[True]],
        "view": [["Brown", "Amherst"], ["Grey", "Amherst"], ["Young", "Amherst"]],
        "simple": [[city] for city in CITIES],
        "named": [[["Grey", 50]], [["Green", 40]]] * 4,
        "types": [["name", 1043], ["age", 23]],
        "total": "0A000",
    }
