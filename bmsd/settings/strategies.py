"""The tables of the strategies that have settings of their own."""

from .base import Model


class WindowSettings(Model):
    pass


class StepSettings(Model):
    pass


class ThresholdSettings(Model):
    pass


class PulseSettings(Model):
    pass
