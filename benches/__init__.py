"""The benchmarks: `make bench BENCH=--help`. docs/performance.md has the method and the results.

A row of the results is a `Case` (model.py), and the package `rows` lists them all.
"""
