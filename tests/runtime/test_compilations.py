"""Exploring means a new model at every step, so each compilation there is time that a user waits."""

from tests.runtime.programs import run

PROGRAM = """
import json, warnings, jax, numpy as np, pandas as pd
compiled = []

def listen(event, _, fun_name=None, **__):
    if event.endswith("backend_compile_duration"):
        compiled.append(fun_name)

jax.monitoring.register_event_duration_secs_listener(listen)
import jaxglm as jg

steps = {}

def done(step):
    steps[step] = compiled.copy()
    compiled.clear()

# The shape of de Jong and Heller's dataCar.
generator, rows = np.random.default_rng(0), 67_856
cars = pd.DataFrame({
    "veh_value": generator.lognormal(0.4, 0.6, rows).round(2),
    "exposure": generator.uniform(0.003, 1, rows),
    "veh_body": generator.choice(list("abcdefghijklm"), rows),
    "gender": generator.choice(["F", "M"], rows),
    "area": generator.choice(list("ABCDEF"), rows),
    "agecat": generator.integers(1, 7, rows),
})
body = np.exp(generator.normal(0, 0.2, 13))[pd.factorize(cars.veh_body)[0]]
cars["numclaims"] = generator.poisson(0.155 * cars.exposure * body * generator.gamma(2, 0.5, rows))
cars["claimcst0"] = generator.gamma(0.8 * cars.numclaims, 2400)
done("import")

fit = jg.glm("numclaims ~ factor(agecat) + area + veh_body + veh_value + offset(log(exposure))", cars)
str(fit.summary())
done("tariff")
fit.update(". ~ . - veh_value + ns(veh_value, 4)").se
done("spline")
fit.update(". ~ . + gender * factor(agecat)").se
done("interaction")
jg.anova(fit, 2)
done("anova")
fit.update(family="nb2").se
done("nb2")
jg.glm("claimcst0 / numclaims ~ area + gender", cars[cars.numclaims > 0], "gamma", weights="numclaims").se
done("gamma")
jg.glmm("numclaims ~ area + offset(log(exposure)) + (1 | veh_body)", cars).se
done("glmm")
print(json.dumps(steps))
"""
MOST_COMPILATIONS = {
    "import": 0,
    "tariff": 7,
    "spline": 2,
    "interaction": 1,
    "anova": 0,
    "nb2": 5,
    "gamma": 1,
    "glmm": 2,
}


def test_seven_steps_in_a_new_process():
    compiled = run(PROGRAM, JAXGLM_NO_CACHE="1", JAX_COMPILATION_CACHE_DIR=None)
    assert compiled["tariff"], "no compilation was seen"
    assert {step: names for step, names in compiled.items() if len(names) > MOST_COMPILATIONS[step]} == {}
