"""Ambiguity sets: the distributions of the disturbance that the adversary may choose."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.errors import ModelError
from wdrc_dsl.language import noise
from wdrc_dsl.language.samples import clean_samples, clean_weights, count_samples

METRICS = ("euclidean", "manhattan", "chebyshev")

Metric = str | Callable[[Any, Any], Any]


class AmbiguitySet:
    """Base class of the ambiguity sets. Subclass it and define `reweight` to write your own.

    Parameters
    ----------
    samples : array_like, DataFrame or dict
        One row a sample, or columns keyed by disturbance name.
    weights : array_like, optional
        Relative weights of the samples; equal by default.
    """

    #: The class that the routes work with.
    _noise_type: ClassVar[type[noise.Noise]] = noise.CustomNoise
    #: The set's name in a saved file.
    _saved_as: ClassVar[str] = "custom"
    #: The attribute that holds the radius, penalty or level, if the set has one.
    _size_name: ClassVar[str] = ""
    #: The range of that size, in words. `_allows` tests it.
    _size_range: ClassVar[str] = "a finite number, zero or more"
    #: The condition on the adversary's distribution, given the `nominal` one, `size` and `p`.
    _latex: ClassVar[str] = r"\mu \text{{ reweights }} {nominal}"

    def __init__(self, samples: Any, weights: Any = None) -> None:
        self.samples = clean_samples(samples)
        self.weights = clean_weights(weights, count_samples(self.samples))

    def reweight(self, losses: Floats, weights: Floats) -> Floats:
        """Return the probabilities in the set that make the expected loss largest.

        Parameters
        ----------
        losses : ndarray
            The loss at each sample. Larger is worse, also when the model maximises.
        weights : ndarray
            The nominal probability of each sample.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define reweight().")

    def _resolve(self, rows: Floats, size: float) -> noise.Noise:
        """Return the set as routes see it, given its samples as rows and its size as a number."""
        if self._noise_type is noise.CustomNoise:
            return noise.CustomNoise(rows, rows, self.weights, reweight=self.reweight)
        # Drop the rows without weight, and merge equal ones.
        weighted = self.weights > 0
        samples, group = np.unique(rows[weighted], axis=0, return_inverse=True)
        weights = np.bincount(group.ravel(), self.weights[weighted])
        return self._noise_type(rows, frozen(samples), frozen(weights), self._checked_size(size))

    def _checked_size(self, size: Any) -> Any:
        """Return a radius, penalty or level as a float in range, or as the expression it is."""
        if isinstance(size, sympy.Expr) and size.free_symbols:
            return size
        value = _real(size)
        if not self._allows(value):
            raise ModelError(f"the {self._size_name} must be {self._size_range}, not {size!r}.")
        return value

    def _allows(self, size: float) -> bool:
        return 0 <= size < math.inf

    def _size(self) -> Any:
        """Return the radius, penalty or level as it was given, or zero if the set has none."""
        if not self._size_name:
            return 0.0
        return getattr(self, self._size_name)

    def _with(self, samples: Any = None, weights: Any = None, size: Any = None) -> Self:
        """Return a copy with other samples and weights, or another radius, penalty or level."""
        other = copy.copy(self)
        if samples is not None:
            AmbiguitySet.__init__(other, samples, weights)
        if size is not None:
            setattr(other, self._size_name, self._checked_size(size))
        return other

    def _settings(self) -> dict[str, Any]:
        """Return what the set's text shows beside the number of samples."""
        return {self._size_name: self._size()} if self._size_name else {}

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value}" for name, value in self._settings().items())
        return f"{type(self).__name__}({len(self.weights)} samples{settings})"


class Empirical(AmbiguitySet):
    """No ambiguity: the samples are the distribution. Arguments are as for `AmbiguitySet`."""

    _noise_type = noise.Noise
    _saved_as = "empirical"
    _latex = r"\mu = {nominal}"


class Transport(AmbiguitySet):
    """What the two Wasserstein sets share: an order and a ground metric."""

    def __init__(self, samples: Any, p: float, metric: Metric, weights: Any) -> None:
        super().__init__(samples, weights)
        self.p = _real(p)
        self.metric = metric
        if not 1 <= self.p < math.inf:
            raise ModelError(f"the order p must be a finite number, 1 or more, not {p!r}.")
        is_named = isinstance(metric, str) and metric in METRICS
        if not (is_named or callable(metric)):
            raise ModelError(
                f"unknown metric {metric!r}. Use one of {METRICS}, or a function of two points."
            )

    def _settings(self) -> dict[str, Any]:
        name = self.metric if isinstance(self.metric, str) else "custom"
        return {**super()._settings(), "p": f"{self.p:g}", "metric": name}


class WassersteinBall(Transport):
    """All distributions on the support within a Wasserstein distance of the samples.

    Parameters
    ----------
    samples, weights
        As for `AmbiguitySet`.
    radius : float or parameter
        The largest distance ``W_p``.
    p : float
        The order, 1 or more.
    metric : {"euclidean", "manhattan", "chebyshev"} or callable
        The ground metric, or a function of two symbolic points that returns their distance.
    """

    _noise_type = noise.BallNoise
    _saved_as = "ball"
    _latex = r"W_{{{p}}}(\mu, {nominal}) \le {size}"
    _size_name = "radius"

    def __init__(
        self,
        samples: Any,
        *,
        radius: Any,
        p: float,
        metric: Metric = "euclidean",
        weights: Any = None,
    ) -> None:
        super().__init__(samples, p, metric, weights)
        self.radius = self._checked_size(radius)


class WassersteinPenalty(Transport):
    """Any distribution on the support, for which the adversary pays ``penalty * W_p**p`` a stage.

    Parameters
    ----------
    samples, p, metric, weights
        As for `WassersteinBall`.
    penalty : float or parameter
        The price of transport. A higher price gives a less cautious policy.
    """

    _noise_type = noise.PenaltyNoise
    _saved_as = "penalty"
    _latex = r"\mu \text{{ pays }} {size} \, W_{{{p}}}^{{{p}}}(\mu, {nominal})"
    _size_name = "penalty"

    def __init__(
        self,
        samples: Any,
        *,
        penalty: Any,
        p: float,
        metric: Metric = "euclidean",
        weights: Any = None,
    ) -> None:
        super().__init__(samples, p, metric, weights)
        self.penalty = self._checked_size(penalty)


class _ReweightingBall(AmbiguitySet):
    """A set that changes the weights of the samples, within a radius of the given ones."""

    _size_name = "radius"

    def __init__(self, samples: Any, *, radius: Any, weights: Any = None) -> None:
        super().__init__(samples, weights)
        self.radius = self._checked_size(radius)


class KLBall(_ReweightingBall):
    """Reweightings ``q`` of the samples with ``sum(q * log(q / weights)) <= radius``."""

    _noise_type = noise.KLNoise
    _saved_as = "kl"
    _latex = r"\mathrm{{KL}}(\mu \,\|\, {nominal}) \le {size}"


class TotalVariationBall(_ReweightingBall):
    """Reweightings ``q`` of the samples with ``sum(abs(q - weights)) / 2 <= radius``."""

    _noise_type = noise.TotalVariationNoise
    _saved_as = "total_variation"
    _latex = r"\mathrm{{TV}}(\mu, {nominal}) \le {size}"


class CVaR(AmbiguitySet):
    """The mean of the worst `level` of the samples: 1 is the mean, and near 0 the worst one."""

    _noise_type = noise.CVaRNoise
    _saved_as = "cvar"
    _latex = r"\mu \le {nominal} / {size}"
    _size_name = "level"
    _size_range = "above 0 and at most 1"

    def __init__(self, samples: Any, *, level: Any, weights: Any = None) -> None:
        super().__init__(samples, weights)
        self.level = self._checked_size(level)

    def _allows(self, size: float) -> bool:
        return 0 < size <= 1


def checked_set(given: Any) -> AmbiguitySet:
    """Return what was given, if it is a usable ambiguity set."""
    name = type(given).__name__
    if not isinstance(given, AmbiguitySet):
        raise ModelError(f"expected an ambiguity set such as wd.Empirical(samples), not {name}.")
    if given._noise_type is noise.CustomNoise and type(given).reweight is AmbiguitySet.reweight:
        raise ModelError(f"{name} must define reweight(losses, weights).")
    return given


def _real(value: Any) -> float:
    """Return a real scalar as a float, and anything else as NaN, which fails every range check."""
    try:
        if isinstance(value, str | bool) or np.ndim(value) > 0:
            return math.nan
        return float(value)
    except (TypeError, ValueError):
        return math.nan
