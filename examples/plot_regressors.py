"""
Curves for the features of a table
==================================

How far diabetes has progressed after a year, from ten measurements (Efron, Hastie, Johnstone and
Tibshirani). Each regressor adds up one curve for each feature. The grey points are the targets,
less the curves of the other nine.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.model_selection import KFold, cross_val_score
from statsmodels.datasets import co2

from skdiffreg import FreeKnotRegressor, TrendFilterRegressor
from skdiffreg.plotting import FitDisplay

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
model = TrendFilterRegressor().fit(X, y)
score = cross_val_score(model, X, y, cv=KFold(5, shuffle=True, random_state=0)).mean()

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
names = {"age": "Age", "bmi": "Body mass index", "s5": "Triglycerides (log)"}
for ax, (feature, name) in zip(axes, names.items(), strict=True):
    FitDisplay.from_estimator(model, X, y, feature=feature, ax=ax, linewidth=2)
    ax.set(xlabel=name, ylabel="Progression")
    ax.label_outer()
figure.suptitle(f"TrendFilterRegressor: cross-validated $R^2$ = {score:.2f}")

# %%
# A feature may be a date. Free knots say when the growth of CO2 at Mauna Loa (Keeling and Whorf)
# changed. With ``noise="white"`` the intervals assume independent noise, so they are too narrow for
# a series like this.

yearly = co2.load_pandas().data["co2"]["1959":].resample("YS").mean()
dates = yearly.index.to_frame(name="Year")
growth = FreeKnotRegressor(n_knots=2, noise="white").fit(dates, yearly)

display = FitDisplay.from_estimator(growth, dates, yearly)
for first, last in growth.knot_intervals_:
    display.ax_.axvspan(first, last, color="C3", alpha=0.2)
display.ax_.set(title="FreeKnotRegressor, with 95% intervals", ylabel="CO2 (ppm)")
plt.show()
