"""Learn a system's dynamics from data, and say how far to trust its long-run cost.

Imports run one way: reports > the modules here > families > fitting > common > data.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
