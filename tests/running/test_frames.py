"""`run` takes data frames as people have them, and refuses labels that it would misread."""

import jax
import numpy as np
import pandas as pd
import pytest

import ctw_jax as cj

from helpers import assert_close, regression

X, Y = regression()
X = np.column_stack([X[:, :2] / 2, np.arange(60) % 3 == 0])
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2] > 0})
LEARNER = cj.kt(max_grad_norm=2)


def losses(x=X, y=Y, loss=cj.losses.absolute):
    return cj.run(LEARNER, loss, np.zeros(3), (x, y)).losses


@pytest.mark.parametrize(
    "x",
    [
        FRAME,
        FRAME.convert_dtypes(),
        pd.get_dummies(FRAME.assign(c=np.where(FRAME["c"], "v", "u")), drop_first=True),
        FRAME.astype({"c": "category"}),
        FRAME.to_numpy(),
    ],
)
@pytest.mark.parametrize("y", [pd.DataFrame(Y), pd.Series(Y, dtype="Float64"), Y[:, None]])
def test_every_form_gives_the_arrays_losses(x, y):
    assert_close(losses(x, y), losses(), 1e-6)


def test_a_missing_value_skips_its_round_and_text_is_named():
    frame = FRAME.convert_dtypes()
    frame.loc[5, "c"] = pd.NA
    with pytest.warns(cj.BadInputWarning, match="skipped 1 rounds"):
        losses(frame)
    with pytest.raises(TypeError, match=r"column 'c' of data must hold numbers.*'red'"):
        losses(FRAME.assign(c="red"))
    with pytest.raises(TypeError, match="column 'c' of data must hold numbers"):
        losses(FRAME.assign(c=pd.Timestamp("2024-01-01")))


def test_logistic_labels_are_checked():
    labels = (Y > 0).astype(int)
    for same in (2 * labels - 1, labels > 0, Y):
        assert_close(losses(y=same, loss=cj.losses.logistic), losses(X, labels, cj.losses.logistic))
    with pytest.raises(ValueError, match="needs the classes 0 and 1, or -1 and 1, but y has 2"):
        losses(y=labels + 1, loss=cj.losses.logistic)
    with pytest.raises(ValueError, match=r"but y has 0\.1"):
        losses(y=0.1 + 0.8 * labels, loss=cj.losses.logistic)
    with pytest.warns(cj.BadInputWarning, match="both -1 and 0"):
        losses(y=labels - 1, loss=cj.losses.logistic)
    traced = jax.jit(lambda y: cj.run(LEARNER, cj.losses.logistic, np.zeros(3), (X, y)))
    assert traced(labels + 1).state.skipped == labels.sum()


def test_run_and_stream_return_the_gradients():
    arguments = LEARNER, cj.losses.absolute, np.zeros(3)
    result = cj.run(*arguments, (X, Y), grads=True, predictions=True)
    assert_close(result.grads, np.where(result.predictions >= Y, 1, -1)[:, None] * X)
    parts = cj.stream(*arguments, [(X[:40], Y[:40]), (X[40:], Y[40:])], grads=True)
    assert_close(np.concatenate([part.grads for part in parts]), result.grads)
