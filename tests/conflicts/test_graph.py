"""What Graphviz makes of cqa_graph."""

import json
import shutil

import pytest

from harness.checks import value
from harness.installation import run

pytestmark = pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")


def drawn(db, arguments=""):
    """The clusters, the nodes and the edges, and every line of text in the picture."""
    graph = json.loads(run("dot", "-Tjson", input=value(db, f"SELECT cqa_graph({arguments})")).stdout)
    parts, edges = graph.get("objects", []), graph.get("edges", [])
    texts = [step["text"] for part in [graph, *parts, *edges] for step in part.get("_ldraw_", []) if "text" in step]
    clusters = graph["_subgraph_cnt"]
    return parts[:clusters], parts[clusters:], edges, texts


def test_a_group_is_a_cluster_and_a_large_edge_a_junction(db):
    db.execute("""
        CREATE TABLE t AS VALUES (1, 10), (1, 20), (2, 30), (3, 41), (4, 52), (5, 0);
        SELECT cqa_add_key('t', '{column1}', 'one'), cqa_add_denial('t x, t y, t z',
            'x.column2 > 25 AND y.column2 = x.column2 + 11 AND z.column2 = y.column2 + 11', 'three')""")
    clusters, nodes, edges, texts = drawn(db)
    assert [(cluster["label"], len(cluster["nodes"])) for cluster in clusters] == [("one", 2)]
    assert (len(nodes), len(edges)) == (5 + 1, 1 + 3)
    assert {"three", "column2: 52"} <= set(texts) and "column2: 0" not in texts


@pytest.mark.parametrize("text", ['"]; x [a="', "a\\lb\\N\\", "<b>&amp;</b>", "{a|b}", "é中"])
def test_values_and_names_stay_text(db, text):
    db.execute("CREATE TABLE t (k int, v text)")
    db.execute("INSERT INTO t VALUES (1, %s), (1, 'other')", [text])
    db.execute("SELECT cqa_add_key('t', '{k}', %s)", [text])
    _, nodes, _, texts = drawn(db)
    assert len(nodes) == 2
    assert {text, f"v: {text}"} <= set(texts)


def test_a_graph_that_is_cut_says_so(db):
    db.execute("CREATE TABLE t AS SELECT n / 2 AS k FROM generate_series(0, 99) n; SELECT cqa_add_key('t', '{k}')")
    _, nodes, _, texts = drawn(db, "'t', 6")
    assert sum("k: " in node["label"] for node in nodes) == 6
    assert any("100" in text for text in texts)
    db.execute("TRUNCATE t")
    assert any("conflict" in text for text in drawn(db)[3])
