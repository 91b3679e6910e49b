"""An interior-point method for signals, a splitting for images, and cvxpy for both."""
