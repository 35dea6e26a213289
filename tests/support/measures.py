"""Measuring filters, and a clock to move by hand."""

import math


def false_positive_rate(subject, trials=400_000):
    """Tests only insert numbers from 0 up, so the negative ones are absent."""
    return sum(subject.contains_many(range(-trials, 0))) / trials


def sampling_noise(rate, trials):
    """Four standard deviations of a measured rate, and a little for very small counts."""
    return 4 * math.sqrt(rate * (1 - rate) / trials) + 1 / trials


class Clock:
    def __init__(self, now=1_000_000.0):
        self.now = now

    def __call__(self):
        return self.now
