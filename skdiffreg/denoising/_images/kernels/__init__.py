"""The compiled loops: primal-dual sweeps, and the sums that make up a duality gap.

They serve one problem, of which (28) is a case. Over ``u`` within its bounds, minimise ::

    sum loss(f, u, w) + alpha/2 sum min(w, w') (D1 (u - f))^2 + beta sum |L u|.

Arrays come flattened from the axes (slice, row, channel, column), with a column of padding on
either side; an image has one row in each slice. A multiplier holds one such array for each
component of ``L``. A term that is None is left out of the compiled code.
"""
