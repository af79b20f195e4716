"""Constrained Markov decision processes, with proven gaps. Knows nothing of radios.

`Model` takes any MDP under any criterion. The public names are listed in `__init__.pyi`, and each loads on
first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
