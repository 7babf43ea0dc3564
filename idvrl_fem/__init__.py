"""Learn feedback controllers for stochastic PDEs. What is imported here is the public API."""

import lazy_loader

__version__ = "0.4.0"

# Names load on first use, from the list in __init__.pyi, so that the command line starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
