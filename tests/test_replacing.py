"""A second objective or rule replaces the first, as when a notebook cell is run again."""

import pytest

import wdrc_dsl as wd


def one_step():
    model = wd.Model("cell", horizon=1)
    x = model.state("x", 2, domain=(0, 9), integer=True)
    return model, x


def test_the_later_objective_and_rule_apply():
    model, x = one_step()
    model.dynamics({x: x})
    model.minimize(100, terminal=x[0])
    earlier = model.solve()
    with pytest.warns(wd.WdrcWarning, match="replaces the earlier objective"):
        model.maximize(1, terminal=x[0] + 10 * x[1])
    with pytest.warns(wd.WdrcWarning, match=r"replaces the earlier dynamics of 'x\[1\]'"):
        model.dynamics({x[1]: 7})
    assert model.solve().value(x=[2, 3]) == 73
    assert earlier.model.solve().value(x=[2, 3]) == 102


def test_a_mistake_goes_with_the_part_that_is_replaced():
    model, x = one_step()
    model.dynamics({x: [1, 2, 3]})
    model.minimize(x)
    with pytest.raises(wd.ModelError, match=r"(?s)dynamics of.*must be a scalar"):
        model.solve()
    with pytest.warns(wd.WdrcWarning, match="replaces"):
        model.dynamics({"x": [1, 2]})
        model.minimize(0, terminal=x.sum())
    assert model.solve().value(x=[0, 0]) == 3


def test_a_faulty_replacement_does_not_leave_the_old_rule():
    model, x = one_step()
    model.dynamics({x: x})
    model.minimize(x.sum())
    with pytest.warns(wd.WdrcWarning, match="replaces"):
        model.dynamics({x: [1, 2, 3]})
    with pytest.raises(wd.ModelError, match="expected 2 value"):
        model.solve()
