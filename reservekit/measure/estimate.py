"""The estimate of a ratio, with its variance, degrees of freedom and confidence interval.

A mean per auction is revenue over weight, and a lift is gain over baseline, so both are ratios of
two sums over independent units. A unit is an auction, a user, or a bucket of either. The variance
comes from the delta method: a unit's *residual* is its numerator less the ratio times its
denominator, over the total denominator, and the variance is the sum of the squared residuals.

Everything is vectorised. Units lie along the last axis, and any axes before it hold separate
estimates. A figure that the data cannot give, such as the variance of one unit, is NaN.
"""

from dataclasses import dataclass

import numpy as np

from reservekit.core.arrays import Floats, Ints

Numbers = Floats | Ints | float

_LARGEST_EXPONENT = 50


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimated value, with its variance, degrees of freedom (`df`) and sample size (`units`).

    `residuals` has each observation's contribution to the error, or is None if only sums were kept.
    """

    value: Floats
    variance: Floats
    df: Floats
    units: Floats
    residuals: Floats | None = None

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(self.variance)

    def margin(self, level: float = 0.95) -> Floats:
        """Return the margin of error: half the width of the two-sided Student's t interval."""
        return critical_value((1 + level) / 2, self.df) * self.standard_error

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the two ends of the confidence interval that is symmetric about the value."""
        margin = self.margin(level)
        return self.value - margin, self.value + margin

    def log_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the confidence interval that is symmetric about the logarithm of the value.

        Use this for the ratio of two arms' means, which is positive and skewed to the right.
        """
        exponent = self.margin(level) / np.maximum(self.value, 1e-12)
        factor = np.exp(np.minimum(exponent, _LARGEST_EXPONENT))
        return self.value / factor, self.value * factor

    def minus(self, other: "Estimate", *, paired: bool = False) -> "Estimate":
        """Estimate this value minus another. They are independent unless `paired`."""
        return self._combined(other, self.value - other.value, 1.0, -1.0, paired)

    def over(self, other: "Estimate", *, paired: bool = False) -> "Estimate":
        """Estimate this value divided by another, which must be positive.

        The two are independent unless `paired`. Paired estimates must have residuals for the same
        observations, such as users, in the same order. An observation may have data in only one.
        """
        inverse = divide(1.0, other.value)
        ratio = divide(self.value, other.value)
        return self._combined(other, ratio, inverse, -ratio * inverse, paired)

    def _combined(
        self,
        other: "Estimate",
        value: Floats,
        own_slope: Numbers,
        other_slope: Numbers,
        paired: bool,
    ) -> "Estimate":
        """Estimate f(self, other) by the delta method, given f's value and two slopes."""
        units = np.minimum(self.units, other.units)
        if paired:
            assert self.residuals is not None and other.residuals is not None
            own = np.expand_dims(own_slope, -1) * self.residuals
            others = np.expand_dims(other_slope, -1) * other.residuals
            return from_residuals(value, own + others, units)
        own, others = own_slope**2 * self.variance, other_slope**2 * other.variance
        variance = own + others
        # Welch's degrees of freedom. Where neither sample varies, any number gives no width.
        share = np.where(variance > 0, divide(own, variance), 0.5)
        return Estimate(
            value, variance, 1 / (share**2 / self.df + (1 - share) ** 2 / other.df), units
        )


def ratio_of_sums(numerator: Floats, denominator: Floats, units: Numbers | None = None) -> Estimate:
    """Estimate sum(numerator) / sum(denominator). The last axis holds independent observations.

    `units` is the number of observations that are not empty. By default all of them count.
    """
    total = denominator.sum(axis=-1, keepdims=True)
    value = divide(numerator.sum(axis=-1, keepdims=True), total)
    return from_residuals(value[..., 0], divide(numerator - value * denominator, total), units)


def ratio_from_totals(
    units: Numbers, y: Numbers, x: Numbers, yy: Numbers, xy: Numbers, xx: Numbers
) -> Estimate:
    """Estimate sum(y) / sum(x) from totals alone, where the observations are too many to keep.

    `units` is their number. The other arguments are the sums of y, x, y * y, x * y and x * x.
    """
    value, count = divide(y, x), np.asarray(units, float)
    squares = np.maximum(yy - 2 * value * xy + value**2 * xx, 0)
    df = np.where(count > 1, count - 1, np.nan)
    return Estimate(value, divide(squares, np.square(x)) * count / df, df, count)


def from_residuals(value: Numbers, residuals: Floats, units: Numbers | None = None) -> Estimate:
    """Make an estimate from a value and each independent observation's contribution to its error.

    These residuals can be summed over strata or days first. When a few of them hold most of the
    variance, the variance is itself uncertain. The degrees of freedom are therefore Satterthwaite's
    2 n / (kurtosis - 1), and at most n - 1, which is right for normal residuals.
    """
    count = np.asarray(residuals.shape[-1] if units is None else units, float)
    most = np.where(count > 1, count - 1, np.nan)
    squares = np.square(residuals)
    total = squares.sum(axis=-1)
    concentration = np.square(divide(squares, total[..., None])).sum(axis=-1)
    excess = concentration - divide(1.0, count)
    df = np.where(excess * most > 2, divide(2.0, excess), most)
    return Estimate(np.asarray(value, float), total * count / most, df, count, residuals)


def critical_value(probability: float, df: Numbers = np.inf) -> Floats:
    """Return a quantile of Student's t distribution, or with no `df` of the standard normal."""
    from scipy.special import ndtri, stdtrit  # Slow to import, and many runs need no quantile.

    return np.where(np.isinf(df), ndtri(probability), stdtrit(df, probability))


def divide(numerator: Numbers, denominator: Numbers) -> Floats:
    """Return the quotient, or NaN wherever the denominator is not positive."""
    return np.divide(numerator, np.where(np.greater(denominator, 0), denominator, np.nan))
