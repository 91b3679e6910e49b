"""
A classifier on a table as it comes
===================================

Who meant to vote for Dole in 1996, from the American National Election Studies. The table has
numbers and a column of text, and a tenth of the ages are blanked out here. Nothing is encoded or
imputed.
"""

import matplotlib.pyplot as plt
from sklearn.model_selection import KFold, cross_val_score
from statsmodels.datasets import anes96

from skdiffreg import TrendFilterClassifier
from skdiffreg.plotting import FitDisplay

survey = anes96.load_pandas().data
parties = ["Democrat"] * 2 + ["Leans Dem.", "Independent", "Leans Rep."] + ["Republican"] * 2
X = survey[["selfLR", "ClinLR", "income"]].assign(
    party=survey["PID"].map(dict(enumerate(parties))),
    age=survey["age"].mask(survey.index % 10 == 0),
)
y = survey["vote"].map({0: "Clinton", 1: "Dole"})
model = TrendFilterClassifier().fit(X, y)

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), sharey=True, layout="constrained")
names = {"party": "Party", "selfLR": "Own place, left to right", "ClinLR": "Clinton's place"}
for ax, (feature, name) in zip(axes, names.items(), strict=True):
    FitDisplay.from_estimator(model, X, y, feature=feature, ax=ax)
    ax.set(xlabel=name, ylabel="Probability of Dole")
    ax.label_outer()
accuracy = cross_val_score(model, X, y, cv=KFold(5, shuffle=True, random_state=0)).mean()
figure.suptitle(f"Cross-validated accuracy: {accuracy:.0%}")
plt.show()
