"""Learn a system's dynamics from data, and say how far to trust its long-run cost."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
