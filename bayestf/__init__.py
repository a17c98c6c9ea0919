"""Which days of a driver matter for a yearly response, by how much, and how sure we can be.

The public interface is the names in `__init__.pyi`. Each is imported when it is first used. Everything in the
subpackages may change.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
