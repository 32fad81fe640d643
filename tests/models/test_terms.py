"""A new term needs no other change, not even for the states that were stored without it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctw_jax as cj
from ctw_jax._xla.rows import Patch, read_rows_now
from ctw_jax.models.rule.term import Reading, Term
from ctw_jax.models.rule.terms import TERMS
from ctw_jax.models.running import programs

from helpers import assert_close

MODEL = cj.classifier(trees=1, depth=1)
X, Y = np.zeros((400, 1)), 1.0 * (np.arange(400) % 5 == 0)


class Weekdays(Term):
    """It has a table, with an effect for each of five rows in turn."""

    table: jax.Array

    @classmethod
    def start(cls, room, key, dtype):
        return cls(jnp.zeros((6, 1), dtype))

    def read(self, scene):
        place = (1 + scene.now.stamp % 5).astype("int32")[None]
        return Reading(read_rows_now(self.table, place)[0], place)

    def learn(self, reading, lesson):
        effect = reading.share + lesson.errors.of_fit
        return self, {"table": [Patch(reading.notes, (effect[None],))]}


@pytest.fixture
def stored_without_the_term(monkeypatch):
    def forget_programs():
        programs._shapes.cache_clear()
        programs.init.clear_cache()

    stored = pickle.dumps(MODEL.init(1))
    monkeypatch.setitem(TERMS, "weekdays", Weekdays)
    forget_programs()
    yield stored
    forget_programs()


@pytest.mark.slow
def test_a_stored_state_starts_a_new_term_empty_and_then_learns_it(stored_without_the_term):
    state = pickle.loads(stored_without_the_term)
    assert not state.parts().terms["weekdays"].table.any()
    result = MODEL.run(X, Y, state)
    assert (result.predictions.argmax(axis=1) == Y)[100:].all()

    for x, y in zip(X[:20], Y, strict=False):
        state = MODEL.update(state, x, y)
    whole = MODEL.run(X[:20], Y[:20]).state
    assert_close(*(own.parts().terms["weekdays"] for own in (state, whole)), 1e-4)
