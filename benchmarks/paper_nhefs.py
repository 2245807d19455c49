"""The NHEFS cohort from the package causaldata, and DoubleML's estimate of its average effect."""

import numpy as np
import pandas as pd
from causaldata import nhefs_complete
from doubleml import DoubleMLData, DoubleMLIRM
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

CATEGORIES = ["sex", "race", "education", "exercise", "active"]
COVARIATES = [*CATEGORIES, "age", "smokeintensity", "smokeyrs", "wt71"]
ROLES = {"treatment": "qsmk", "outcome": "wt82_71", "covariates": COVARIATES}


def load():
    """1,566 smokers: whether each quit (qsmk), and the kilograms gained from 1971 to 1982."""
    return nhefs_complete.load_pandas().data[[*COVARIATES, "qsmk", "wt82_71"]]


def linear_models():
    propensity = make_pipeline(StandardScaler(), LogisticRegression())
    return {"outcome_learner": LinearRegression(), "propensity_learner": propensity}


def forests():
    settings = {"min_samples_leaf": 10, "max_features": "sqrt", "random_state": 0}
    return {
        "outcome_learner": RandomForestRegressor(**settings),
        "propensity_learner": RandomForestClassifier(**settings),
    }


def by_doubleml(data, outcome_learner, propensity_learner):
    """DoubleML's average effect and its standard error, on 5 folds."""
    numbers = pd.get_dummies(data, columns=CATEGORIES, drop_first=True).astype(float)
    model = DoubleMLIRM(
        DoubleMLData(numbers, "wt82_71", "qsmk"),
        outcome_learner,
        propensity_learner,
        draw_sample_splitting=False,
    )
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    model.set_sample_splitting(list(folds.split(np.zeros(len(data)), data["qsmk"])))
    model.fit()
    return float(model.coef[0]), float(model.se[0])
