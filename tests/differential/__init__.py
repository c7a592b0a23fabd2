"""The differential test: random data, constraints and queries, judged by an oracle that lists every repair.

A seed gives a case (`cases`): an instance (`instances`, `schema`) and a query (`trees`, `shapes`, `aggregates`).
`repairs` finds the instance's repairs by brute force. `oracle` has PostgreSQL run the plain query on each, in a
database without the extension, and `expected` reads the meaning of every function off those results. `checks` calls
the extension and compares; `runner` does so under each strategy, and turns a failure into a short SQL script.

    make check TESTS='tests/differential --seed 5000 --cases 100 --features left_join,no-rank --checks answers,mode'
"""
