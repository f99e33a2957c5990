"""A short exploration of dataCar, from the file given. first_calls.py times it beside seven_steps.R."""

import json
import sys

import pandas as pd

import jaxglm as jg


def answer(fit: jg.Fit) -> dict:
    return {"estimates": fit.coef.tolist(), "errors": fit.se.tolist()}


cars = pd.read_csv(sys.argv[1])
steps = {}
fit = jg.glm("numclaims ~ factor(agecat) + area + veh_body + veh_value + offset(log(exposure))", cars)
str(fit.summary())
steps["tariff"] = answer(fit)
steps["spline"] = answer(fit.update(". ~ . - veh_value + ns(veh_value, 4)"))
steps["interaction"] = answer(fit.update(". ~ . + gender * factor(agecat)"))
steps["anova"] = {"statistics": jg.anova(fit, 2).chisq.tolist()}
overdispersed = fit.update(family="nb2")
steps["nb2"] = {**answer(overdispersed), "statistics": [overdispersed.alpha]}
claims = cars[cars.numclaims > 0]
steps["gamma"] = answer(jg.glm("claimcst0 / numclaims ~ area + gender", claims, "gamma", weights="numclaims"))
mixed = jg.glmm("numclaims ~ area + offset(log(exposure)) + (1 | veh_body)", cars)
steps["glmm"] = {**answer(mixed), "statistics": [mixed.random["variance"]]}
print(json.dumps(steps))
