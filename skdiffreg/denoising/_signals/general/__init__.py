"""Eq. (4) with any loss, shape and bounds.

`solver` hands a `problem` to one of two methods. Huber's and Poisson's losses take a few weighted
least-squares fits (`newton`); quantiles, shapes and bounds take an interior-point method
(`barrier`).
"""
