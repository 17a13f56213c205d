"""A bridge between a complex-valued neural network and a living neuron."""

import lazy_loader

# The public names are in __init__.pyi. Each is imported on first use, so commands start quickly.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name != "__version__":
        return _public(name)
    from importlib.metadata import version

    return version("bioiface")
