"""How one objective's values are spread along an axis or a colour bar, and written on it."""

from typing import NamedTuple

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import Locator, LogLocator, MaxNLocator

_LOG_RANGE = 10  # the least factor that the values on a logarithmic scale span
_CLEAR_GAIN = 1.5  # how much more evenly a logarithmic scale must spread the values, to be used
_INTERVALS = 5  # between ticks, at most
_ROUND_STEPS = 1, 2, 2.5, 5, 10
_ROUNDING = 1e-6  # a value within this share of the range from zero is written as 0
_DIGITS = 3  # that differ between the ends of an axis
_FEW_DECADES = 2.5  # up to which a logarithmic axis has ticks at 2 and 5 too
_WRITTEN_OUT = 6  # digits before the point, up to which a number has no exponent


class Scale(NamedTuple):
    """The range of an objective."""

    low: float
    high: float
    is_log: bool = False

    @staticmethod
    def of(values: np.ndarray) -> "Scale":
        """Logarithmic if that spreads the values much more evenly."""
        linear = Scale(float(values.min()), float(values.max()))
        if linear.low <= 0 or linear.high < _LOG_RANGE * linear.low:
            return linear
        log, even = linear._replace(is_log=True), np.linspace(0, 1, len(values))
        before, after = (abs(s.share(np.sort(values)) - even).mean() for s in (linear, log))
        return log if _CLEAR_GAIN * after < before else linear

    def share(self, values: np.ndarray) -> np.ndarray:
        """0 at the low end and 1 at the high end."""
        if self.is_log:
            return np.log(values / self.low) / np.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low or 1)

    def norm(self) -> Normalize:
        return (LogNorm if self.is_log else Normalize)(self.low, self.high)

    def locator(self, intervals: int = _INTERVALS) -> Locator:
        if not self.is_log:
            return MaxNLocator(intervals, steps=_ROUND_STEPS)
        is_short = np.log10(self.high / self.low) <= _FEW_DECADES
        return LogLocator(subs=(1, 2, 5) if is_short else (1,), numticks=2 * intervals)

    def ticks(self) -> np.ndarray:
        """Round values inside the range."""
        ticks = np.asarray(self.locator().tick_values(self.low, self.high))
        return ticks[(ticks > self.low) & (ticks < self.high)]

    def text(self, value: float) -> str:
        """A value, with enough digits to tell it from its neighbours on this scale."""
        span, size = self.high - self.low, max(abs(self.low), abs(self.high))
        digits = _DIGITS + round(np.log10(size / span)) if span else _WRITTEN_OUT
        if not self.is_log and abs(value) <= _ROUNDING * span:
            return "0"
        rounded = float(f"{value:.{max(digits, _DIGITS)}g}")
        return f"{rounded:.{max(digits, _WRITTEN_OUT)}g}".replace("-", "\N{MINUS SIGN}")
