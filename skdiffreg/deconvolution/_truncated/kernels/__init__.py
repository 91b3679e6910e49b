"""The compiled steps of PP-TSVD's two solvers."""
