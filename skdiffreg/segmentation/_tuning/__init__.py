"""The choices of a default segmentation: outliers, noise, cost, penalty and season."""
