"""One connection reads, by calls, views, cursors and prepared statements, while another changes all that it can.

`model` knows the database without asking the server, and works out each result from all its repairs. `changes` alters
both alike. `reader` makes the reads, and holds each result against the model as it was at the read's snapshot.

    make check TESTS='tests/interleaving --seed 40 --rounds 2500'
"""
