"""The compiled core of the active-set method.

The solution of eq. (4) is a discrete spline (section 2.3), so the method keeps only its knots
and their signs. Each pass (`passes`) fits that spline (`fit`), drops the knots whose jump has
the wrong sign, computes the dual V of eq. (19) (`dual`), and adds the places where V leaves the
tube |V| <= beta.
"""
