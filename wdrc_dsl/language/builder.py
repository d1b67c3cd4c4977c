"""The methods of a `Model` that declare its parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np
import sympy

from wdrc_dsl.language.ambiguity import AmbiguitySet
from wdrc_dsl.language.declaration import Declaration
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.language.seasons import Sets, checked_ambiguity
from wdrc_dsl.language.vector import Vector


class ModelBuilder:
    """The base class of `Model`. It records what the user declares, and solves nothing."""

    _declared: Declaration
    #: The checked form of `_declared`, or None if it has changed since it was last checked.
    _frozen: Problem | None

    @property
    def name(self) -> str:
        """The model's name."""
        return self._declared.name

    @property
    def time(self) -> sympy.Symbol:
        """The stage of a finite horizon, from 0, as a symbol."""
        return self._declared.time

    @overload
    def state(
        self, name: str, size: None = None, *, domain: Any = None, integer: bool = False
    ) -> sympy.Symbol: ...

    @overload
    def state(
        self, name: str, size: int, *, domain: Any = None, integer: bool = False
    ) -> Vector: ...

    def state(
        self, name: str, size: int | None = None, *, domain: Any = None, integer: bool = False
    ) -> sympy.Symbol | Vector:
        """Declare a state, and return its symbol, or a vector of `size` symbols.

        `domain` is the pair (low, high) within which the solution is computed. It is not a
        constraint.
        """
        return self._editing().add_variable("state", name, size, domain, integer)

    @overload
    def control(
        self, name: str, size: None = None, *, bounds: Any = None, integer: bool = False
    ) -> sympy.Symbol: ...

    @overload
    def control(
        self, name: str, size: int, *, bounds: Any = None, integer: bool = False
    ) -> Vector: ...

    def control(
        self, name: str, size: int | None = None, *, bounds: Any = None, integer: bool = False
    ) -> sympy.Symbol | Vector:
        """Declare a control, and return its symbol, or a vector of `size` symbols.

        `bounds` is a pair (low, high) that may use states, parameters and earlier controls.
        None leaves a side open.
        """
        return self._editing().add_variable("control", name, size, bounds, integer)

    @overload
    def disturbance(
        self, name: str, size: None = None, *, support: Any = None, integer: bool = False
    ) -> sympy.Symbol: ...

    @overload
    def disturbance(
        self, name: str, size: int, *, support: Any = None, integer: bool = False
    ) -> Vector: ...

    def disturbance(
        self, name: str, size: int | None = None, *, support: Any = None, integer: bool = False
    ) -> sympy.Symbol | Vector:
        """Declare a disturbance, and return its symbol, or a vector of `size` symbols.

        `support` is the pair (low, high) within which the adversary may place mass. Several
        disturbances form one joint vector, in declaration order.
        """
        return self._editing().add_variable("disturbance", name, size, support, integer)

    @overload
    def recourse(
        self, name: str, size: None = None, *, bounds: Any = None, integer: bool = False
    ) -> sympy.Symbol: ...

    @overload
    def recourse(
        self, name: str, size: int, *, bounds: Any = None, integer: bool = False
    ) -> Vector: ...

    def recourse(
        self, name: str, size: int | None = None, *, bounds: Any = None, integer: bool = False
    ) -> sympy.Symbol | Vector:
        """Declare a control that is chosen after the stage's disturbance is seen.

        A stage runs in this order: controls, adversary, disturbance, recourse. A constraint that
        uses recourse must be satisfiable for every disturbance that can occur.

        Parameters
        ----------
        name, size, integer
            As for `control`.
        bounds : pair, optional
            As for `control`. They may also use every control, the disturbances and earlier
            recourse.

        Returns
        -------
        sympy.Symbol or Vector
            The symbol, or a vector of `size` symbols.

        Examples
        --------
        >>> import wdrc_dsl as wd
        >>> model = wd.Model("rush order", horizon=1)
        >>> demand = model.disturbance("demand", support=(0, 10))
        >>> rush = model.recourse("rush", bounds=(demand, 10))
        >>> model.minimize(3 * rush)
        >>> model.ambiguity(wd.Empirical([2, 4]))
        >>> solution = model.solve()
        >>> solution.value(), solution.policy(demand=5)
        (9.0, {'rush': 5.0})
        """
        return self._editing().add_variable("recourse", name, size, bounds, integer)

    def markov_state(self, name: str, values: Any, transition: Any) -> sympy.Symbol:
        """Declare an exogenous chain; ``transition[i][j]`` leads from value i to value j."""
        return self._editing().add_chain(name, values, transition)

    @overload
    def parameter(self, name: str, value: float) -> sympy.Symbol: ...

    @overload
    def parameter(self, name: str, value: Sequence[Any] | np.ndarray) -> Vector: ...

    @overload
    def parameter(self, name: str, value: object) -> sympy.Symbol | Vector: ...

    def parameter(self, name: str, value: object) -> sympy.Symbol | Vector:
        """Declare a scalar, vector or matrix that `with_parameters` can change."""
        return self._editing().add_parameter(name, value)

    def dynamics(self, rules: Mapping[Any, Any]) -> None:
        """Give next states, as ``{state: expression}``. Every state needs exactly one rule."""
        self._editing().add_rules(rules)

    def minimize(self, cost: Any, terminal: Any = None) -> None:
        """Minimise the worst-case total of a stage cost, plus a terminal cost at the horizon."""
        self._editing().add_objective(1, cost, terminal)

    def maximize(self, reward: Any, terminal: Any = None) -> None:
        """Maximise the worst-case total of a stage reward, plus a terminal one at the horizon."""
        self._editing().add_objective(-1, reward, terminal)

    def subject_to(self, *constraints: Any) -> None:
        """Add inequalities or ``sympy.Eq``. One with a disturbance holds on its whole support."""
        self._editing().add_relations(constraints)

    def stop(self, when: Any, value: Any = 0) -> None:
        """End the problem in a stage where a condition holds.

        Of several calls, the first that holds applies. A rule on states alone also applies at the
        horizon, in place of the terminal term.

        Parameters
        ----------
        when : condition
            It may use any of the stage's variables.
        value : expression or float
            This replaces the stage term and all that follows, in the objective's sign.

        Examples
        --------
        >>> import wdrc_dsl as wd
        >>> model = wd.Model("countdown", discount=0.5)
        >>> left = model.state("left", domain=(0, 3), integer=True)
        >>> model.dynamics({left: left - 1})
        >>> model.stop(when=left <= 0, value=8)
        >>> model.maximize(0)
        >>> model.solve().value(left=2)
        2.0
        """
        self._editing().add_stop(when, value)

    def ambiguity(self, set: AmbiguitySet | Sets, by: Any = None) -> None:
        """Set the distributions that the adversary may choose from.

        Parameters
        ----------
        set : AmbiguitySet, or a list or dict of them
            With `by`, a list indexed by its value or a dict keyed by it.
        by : expression, optional
            What selects the set of a stage. It may use the time, Markov and integer states, and
            parameters.

        Examples
        --------
        >>> import wdrc_dsl as wd
        >>> model = wd.Model("rain", horizon=3)
        >>> model.maximize(model.disturbance("rain"))
        >>> model.ambiguity([wd.Empirical([0, 2]), wd.Empirical([10])], by=model.time % 2)
        """
        self._editing().ambiguity = checked_ambiguity(set, by)

    def _editing(self) -> Declaration:
        """Return the declaration for a change, after which it must be checked again."""
        self._frozen = None
        return self._declared
