"""Import the bare `scipy` package, without the subpackages that Pyomo would add.

Pyomo answers an `import scipy` by importing `scipy.stats`, and so most of SciPy. That takes 0.4 s, a third of a short
solve, and no order of imports avoids it: if SciPy comes first, Pyomo does the same when it is imported itself. So the
package is loaded here by Python's standard finder, as in importlib's recipe for importing a module directly. Pyomo
still imports what it needs when it first uses SciPy. Only the start-up time depends on this module.
"""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec

if "scipy" not in sys.modules and (spec := PathFinder.find_spec("scipy")) and spec.loader:
    sys.modules["scipy"] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules["scipy"])
