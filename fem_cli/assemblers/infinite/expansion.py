"""The expansion at a corner: u = u(corner) + sum of A_k r^exponent_k T_k(theta) + smoother terms.

The transfer matrix has the eigenvalues ratio^exponent. Its right eigenvectors are nearly dependent,
so a mode is picked out of a curve's values with a left one.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from fem_cli.arrays import Array, largest
from fem_cli.assemblers.infinite.corners import typical_flux
from fem_cli.assemblers.infinite.layers import Part
from fem_cli.assemblers.infinite.patch import Patch
from fem_cli.problem.regularity import dirichlet_scale

_MODES = 5
_EXPONENT_ERROR = 0.05  # relative; a mode whose exponent is further off is not resolved
_SAME_EXPONENT = 1e-6
_ROUNDING = 1e-9  # data that are so small, relative to those elsewhere, are 0
_FAINTEST = 1e-9  # a mode that has fallen further would sink into the rounding of the others
_HIGHER_UP = 0.85  # of the depth at which a coefficient is read; it is read again there
_CLEAR_OF_THE_END = 0.9  # of the depth; past the last layer the sides' data are only extrapolated
_SETTLED = 2e-3  # the two readings may differ by this much of the solution on the outer curve
_NEAR = 1e-5  # of the patch; a smooth value is linear there, and well above its rounding
_STEEPER = 3  # a value whose slope near the corner exceeds that further out so much has none there


class Expansion:
    """That of the functions in a patch."""

    def __init__(self, patch: Patch) -> None:
        self._patch, self._layers = patch, patch.layers
        self._has_a_constant = not any(patch.site.wedge.is_dirichlet)

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        """The sizes of the transfer matrix's eigenvalues, falling, and its left eigenvectors."""
        values, left = scipy.linalg.eig(
            self._patch.element.similar.transfer, left=True, right=False
        )
        order = np.argsort(-np.abs(values))
        return np.abs(values[order]), left[:, order]

    def exponents(self) -> list[float]:
        """Those of the first modes, the constant left out."""
        values = self._modes[0][1:] if self._has_a_constant else self._modes[0]
        ratio = self._patch.layer.ratio
        return [math.log(max(value, 1e-300)) / math.log(ratio) for value in values[:_MODES]]

    def resolved_exponents(self) -> list[float]:
        """As many of `exponents` as are near the true ones."""
        found = self.exponents()
        for k, true in enumerate(self._patch.site.wedge.exponents(len(found))):
            if abs(found[k] - true) > _EXPONENT_ERROR * true:
                return found[:k]
        return found

    def _is_felt(self, part: Part) -> bool:
        """Whether a term is more than rounding."""
        layers = self._layers
        if part.side is None or not part.term.coefficient.is_derived:
            return bool(layers.values(part).any())
        # The rounding of a singular flux grows towards the corner.
        weight = layers.problem.coordinates.weight(layers.site.corner.point[0])
        fluxes = layers.values(part) * layers.scales[:-1] / weight
        return largest(fluxes) > _ROUNDING * typical_flux(layers.problem)

    @cached_property
    def _values_vary(self) -> bool:
        """Whether the Dirichlet values on the sides do."""
        lift = self._layers.lift
        return lift is not None and largest(lift) > _ROUNDING * dirichlet_scale(
            self._layers.problem
        )

    @cached_property
    def _felt(self) -> list[Part]:
        """The terms that the patch has, besides the diffusion."""
        form = self._layers.problem.form
        parts = self._layers.parts(form.stiffness + form.load)
        return [part for part in parts if part.power and self._is_felt(part)]

    @cached_property
    def _has_a_linear_term(self) -> bool:
        """Whether the data on the sides bring a term in r."""
        return self._values_vary or any(part.side is not None for part in self._felt)

    @cached_property
    def _bends_the_modes(self) -> bool:
        """Whether a Robin term or a variable diffusion gives each mode a term with one more r."""
        if any(part.term.trial is not None and part.side is not None for part in self._felt):
            return True
        diffusions = (self._layers.values(part) for part in self._patch.parts if not part.power)
        return any(values.shape[-1] > 1 for values in diffusions)

    @cached_property
    def _hidden_from(self) -> float:
        """The least power of r, other than 1, in the terms that are no modes."""
        patch, layers = self._patch, self._layers
        powers = [math.inf]
        if self._felt or self._values_vary or layers.problem.is_eigen:
            powers.append(2.0)
        if self._bends_the_modes:
            powers.append(1 + patch.site.wedge.exponents(1)[0])
        if self._values_vary and layers.lift is not None:
            slopes = np.abs(layers.lift).max(axis=0) / layers.scales[:-1]
            near = min(int(np.count_nonzero(layers.scales > _NEAR)), layers.depth - 1)
            if slopes[near] > _STEEPER * slopes[: near // 2 + 1].max():
                powers.append(0.0)  # the data are singular themselves
        return min(powers)

    def _reading(self, curves: Array, functional: Array, eigenvalue: float, number: int) -> float:
        """A mode's weight on the outermost curve, from the curve of that number.

        The terms that fade most slowly are eliminated with curves further out, after Richardson.
        """
        ratio = self._patch.layer.ratio
        fadings = []  # of those terms beside the mode, from one curve to the next
        if self._has_a_linear_term:
            fadings.append(ratio / eigenvalue)
        if self._bends_the_modes and eigenvalue < 1:
            fadings.append(ratio)
        stride = min(math.ceil(-1 / math.log(ratio)), number // 2)  # e times as far out
        if not stride:
            fadings = []
        numbers = number - stride * np.arange(len(fadings) + 1)
        readings = functional @ curves[:, numbers] / eigenvalue**numbers
        for fading in fadings:
            readings = (readings[:-1] - fading**stride * readings[1:]) / (1 - fading**stride)
        return float(readings[0])

    def _curves(self, state: Array) -> Array:
        """(free node, curve), less the level."""
        layer, layers = self._patch.layer, self._patch.inside(state).layers
        return np.column_stack([layers[layer.outer], layers[layer.inner, -1]])

    def _constant(self, curves: Array) -> float:
        if not self._has_a_constant:
            return 0.0
        left = self._modes[1][:, 0].real
        return self._reading(curves, left / left.sum(), 1.0, self._layers.depth)

    def corner_value(self, state: Array) -> float:
        """u at the corner."""
        return self._patch.inside(state).level + self._constant(self._curves(state))

    def singularity(self, state: Array) -> dict[str, Any]:
        """The exponents that are resolved, and the coefficients that smoother terms do not hide."""
        site, layer = self._patch.site, self._patch.layer
        curves = self._curves(state)
        curves = curves - self._constant(curves)
        exponents = self.exponents()[: max(1, len(self.resolved_exponents()))]
        coefficients: list[float] = []
        for k, true in enumerate(site.wedge.exponents(len(exponents))):
            coefficient = self._coefficient(curves, k + 1 if self._has_a_constant else k, true)
            if coefficient is None:
                break
            coefficients.append(coefficient)
        return {
            "corner": site.corner.point.tolist(),
            "angle": site.corner.angle,
            "value": self.corner_value(state),
            "exponents": exponents,
            "coefficients": coefficients,
            "ratio": layer.ratio,
        }

    def _true_mode(self, exponent: float) -> Array:
        """At the free nodes of the outer curve."""
        site, layer = self._patch.site, self._patch.layer
        nodes = layer.nodes[:, layer.outer]
        theta = site.theta(nodes)
        if not site.wedge.is_dirichlet[0]:
            theta[0] = 0.0
        if not site.wedge.is_dirichlet[1]:
            theta[-1] = site.corner.angle
        return site.wedge.mode(exponent, np.hypot(*nodes), theta)

    def _coefficient(self, curves: Array, number: int, exponent: float) -> float | None:
        """Of the transfer matrix's mode of that number, whose true exponent is given."""
        eigenvalue, left = self._modes[0][number], self._modes[1][:, number]
        mode = self._true_mode(exponent)
        functional = (left / (left @ mode)).real
        if self._hidden_from == math.inf:
            return float(functional @ curves[:, 0])
        has_a_logarithm = self._has_a_linear_term and abs(exponent - 1) < _SAME_EXPONENT
        if has_a_logarithm or exponent > self._hidden_from - _SAME_EXPONENT:
            return None
        # Deep enough for the other terms to fade, yet not so deep that the mode is lost.
        deep = min(self._layers.depth, round(math.log(_FAINTEST) / math.log(eigenvalue)))
        if self._has_a_linear_term:
            deep = min(deep, round(_CLEAR_OF_THE_END * self._layers.depth))
        here = self._reading(curves, functional, eigenvalue, deep)
        above = self._reading(curves, functional, eigenvalue, round(_HIGHER_UP * deep))
        is_settled = abs(here - above) * largest(mode) <= _SETTLED * largest(curves[:, 0])
        return here if is_settled else None
