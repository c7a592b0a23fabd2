"""The coNP-complete cases and a real dirty table, beside clingo. Its time includes grounding, but not the export."""

from __future__ import annotations

import random
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from psycopg.rows import dict_row

from benches.answer_sets import ONE_COLOUR, Facts, consequences, least_cost
from benches.model import OURS, Answers, Case, Dataset, Program, Size, Statements, call, sql
from benches.targets import faster, under
from harness import Connection, hospital, reductions
from harness.reductions import Reduction, random_formula, random_graph

# A solver's time varies much from one random instance to the next.
_INSTANCES = 10

_HOSPITAL_COLUMNS = ("state", "city", "hospitalname", "condition", "measurecode", "hospitalname, city")


def _facts(connection: Connection, table: str) -> Facts:
    return Facts(connection.cursor(row_factory=dict_row).execute(f"SELECT * FROM {table}").fetchall())


def _reduction(theorem: int, work: str, instances: Sequence[Reduction], program: Callable[[Facts], str]) -> Case:
    """Instance N is in the table rN. `program` adds the constraints to the facts, and returns the sentence."""

    def renamed(text: str, number: int) -> str:
        return re.sub(r"\br\b", f"r{number}", text)

    def fill(connection: Connection) -> None:
        for number, instance in enumerate(instances):
            replace(instance, constraints=[]).load(connection)
            connection.execute(f"ALTER TABLE r RENAME TO r{number}")

    def prepare(connection: Connection) -> Callable[[], Answers]:
        programs = []
        for number in range(len(instances)):
            facts = _facts(connection, f"r{number}")
            facts.add("r", "a", "b", "c")
            rules = program(facts)
            programs.append(facts.text + rules)
        return lambda: [(number, bool(consequences(text))) for number, text in enumerate(programs)]

    constraints = [renamed(text, number) for number, instance in enumerate(instances) for text in instance.constraints]
    batch = [("SELECT cqa_holds($1)", [renamed(instance.sentence, n)]) for n, instance in enumerate(instances)]
    contenders: dict[str, Statements | Program] = {OURS: Statements(batch), "clingo": Program(prepare, len(instances))}
    dataset = Dataset(f"theorem{theorem}", fill, constraints, fleeting=True)
    return Case(f"theorem{theorem}", f"Theorem {theorem}: {work}", dataset, contenders, [faster(1, "clingo")])


def _clash(facts: Facts) -> str:
    facts.add_dependencies([("a", "bc")])
    positive, negative = facts.number(("positive",)), facts.number(("negative",))
    return f"has(B, C) :- keep(I), r(I, _, B, C). answer(1) :- has(B, {positive}), has(B, {negative})."


def _blue(facts: Facts) -> str:
    facts.add_dependencies([("a", "bc"), ("b", "ac")])
    return f"answer(1) :- keep(I), r(I, _, _, {facts.number(('blue',))})."


def _purple(facts: Facts) -> str:
    return f"{ONE_COLOUR} answer(1) :- keep(I), r(I, _, _, {facts.number(('purple',))})."


def _reductions(size: Size) -> Iterator[Case]:
    """Random instances at the density where about half have a solution, which is where they are hardest."""
    rng, each = random.Random(size.seed), range(_INSTANCES)
    variables, nodes = max(10, size.of(150)), max(10, size.of(150))
    clauses, edges = round(4.26 * variables), round(2.3 * nodes)
    monotone = [reductions.one_key(random_formula(rng, variables, clauses, monotone=True)) for _ in each]
    yield _reduction(3, "monotone 3-SAT, 150 variables", monotone, _clash)
    graphs = [reductions.two_keys(random_graph(rng, nodes, edges)) for _ in each]
    yield _reduction(4, "3-colouring, 150 nodes", graphs, _blue)
    formulas = [reductions.one_denial(random_formula(rng, variables, clauses)) for _ in each]
    yield _reduction(5, "3-SAT, 150 variables", formulas, _purple)


def _hospital_program(connection: Connection, columns: str) -> Facts:
    facts = _facts(connection, "hospital")
    facts.add_dependencies(hospital.dependencies())
    facts.add("value", columns.split(", "))
    facts.text += "answer(V) :- keep(I), value(I, V)."
    return facts


def _hospital_answers(data: Dataset, columns: str) -> Case:
    def prepare(connection: Connection) -> Callable[[], Answers]:
        facts = _hospital_program(connection, columns)
        return lambda: [facts.values[number] for number in consequences(facts.text)]

    typed = ", ".join(f"{column} text" for column in columns.split(", "))
    return Case(
        f"hospital-{columns.replace('hospital', '').replace(', ', '-')}",
        f"`SELECT {columns} FROM hospital`",
        data,
        {OURS: sql(call(f"SELECT {columns} FROM hospital", typed)), "clingo": Program(prepare)},
        [under(0.05), faster(1, "clingo")],
    )


def _hospital_ranges(data: Dataset) -> Case:
    def prepare(connection: Connection) -> Callable[[], Answers]:
        facts = _hospital_program(connection, "condition")

        def bounds(number: int) -> tuple[str, int, int, bool]:
            costs = (f"{facts.text} #minimize {{ {sign}, I : keep(I), value(I, {number}) }}." for sign in (1, -1))
            low, high = map(least_cost, costs)
            return facts.values[number][0], low, -high, low > 0

        return lambda: [bounds(number) for number in consequences(facts.text, "brave")]

    query = "SELECT condition, count(*) FROM hospital GROUP BY 1"
    ours = call(query, "condition text, low bigint, high bigint, certain boolean", "cqa_ranges")
    return Case(
        "hospital-ranges",
        f"the ranges of `{query}`",
        data,
        {OURS: sql(ours, settings={"statement_timeout": "30s"}), "clingo": Program(prepare)},
        [],
        may_time_out=True,
    )


def cases(size: Size) -> Iterator[Case]:
    yield from _reductions(size)
    data = Dataset(
        "hospital", hospital.load, absent=None if hospital.FOLDER.exists() else hospital.ABSENT, fleeting=True
    )
    yield from (_hospital_answers(data, columns) for columns in _HOSPITAL_COLUMNS)
    yield _hospital_ranges(data)
