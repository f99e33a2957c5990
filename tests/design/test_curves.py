"""A basis that is held as a code gives the fit of its dense columns."""

import numpy as np
import pytest
from pytest import approx

import jaxglm as jg


def as_dense(formula, rows):
    columns = jg.model_matrix(formula, rows).iloc[:, 1:]
    names = [f"c{i}" for i in range(columns.shape[1])]
    dense = columns.set_axis(names, axis=1).join(rows[["n", "t"]])
    return jg.glm(f"n ~ {' + '.join(names)}", dense, exposure="t")


@pytest.mark.parametrize(
    "terms", ["ns(age, 4) + a", "a * bs(age, 4) + x", "poly(log(age), 3) + ns(age, 3):x", "ns(gaps, 3) + b"]
)
def test_a_coded_basis_against_its_columns(book, terms):
    rows = book.assign(gaps=(book.age / 7).where(book.policy % 9 > 0))
    fit = jg.glm(f"n ~ {terms}", rows, exposure="t")
    assert fit._state.prepared.encoded.arrangement.curves
    dense = as_dense(f"~ {terms}", rows)
    np.testing.assert_allclose(fit.coef, dense.coef, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(fit.se, dense.se, rtol=1e-7)


def test_blocks_with_different_values(motor):
    """Sorted, so that each block meets inputs of its own; and with more than one byte can number."""
    rows = motor.assign(size=np.sort(np.random.default_rng(0).integers(1, 500, len(motor))) / 4)
    fit = jg.glm("N ~ ns(size, 3) + sex", rows, exposure="t")
    (curve,) = fit._state.prepared.encoded.arrangement.curves.values()
    assert len(curve.inputs) == 499
    x = jg.model_matrix(fit.formula, rows).to_numpy()
    np.testing.assert_allclose(x.T @ (rows.N - fit.fitted), 0, atol=1e-6)
    assert fit.se.tolist() == approx(np.sqrt(np.linalg.inv(x.T * fit.fitted.to_numpy() @ x).diagonal()))
    knots = f"knots = c({', '.join(map(str, np.quantile(rows['size'], [1 / 3, 2 / 3])))})"
    assert jg.glm(f"N ~ ns(size, {knots}) + sex", rows, exposure="t").deviance == approx(
        fit.deviance, rel=1e-12
    )
