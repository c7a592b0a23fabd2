"""Random families of tables for the tests of cleaning, and a model of what a clean leaves of them."""
