import jax
import pytest

from ctw_jax._numerics.pytrees import Frozen


def adder(term):
    class Adder(Frozen):
        x: float

        def total(self):
            return self.x + term

    return Adder(0.0)


def test_classes_with_the_same_fields_differ_in_structure():
    assert jax.tree.structure(adder(0)) != jax.tree.structure(adder(1))


@pytest.mark.slow
def test_jit_never_runs_the_program_of_another_class():
    total = jax.jit(lambda adder: adder.total())
    assert [float(total(adder(term))) for term in range(200)] == list(range(200))
