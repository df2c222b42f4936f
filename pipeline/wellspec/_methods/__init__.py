"""One object for each method, which holds all that differs between them."""

from wellspec._methods.base import ScreenMethod
from wellspec._methods.calibrated import Calibrated
from wellspec._methods.paper import Paper

SCREEN_METHODS: dict[str, ScreenMethod] = {method.core.name: method for method in (Paper(), Calibrated())}
