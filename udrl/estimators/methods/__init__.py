"""The estimators, a file each. Importing this package imports them all, which registers their names."""

import pkgutil
from importlib import import_module

from udrl.estimators.driver.method import METHODS

__all__ = ["METHODS"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
