"""Keeps the README's test command short: it runs a few cases of a long list, and CI runs all."""

import pytest


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def slow_except(quick, cases):
    return [case if case in quick else slow(*case) for case in cases]
