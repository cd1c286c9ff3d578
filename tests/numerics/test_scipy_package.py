import subprocess
import sys


def test_sparse_matrices_do_not_bring_in_the_rest_of_scipy_until_pyomo_needs_it():
    code = """
import sys
import harvestopt.numerics.compiled
import scipy.sparse
assert "scipy.stats" not in sys.modules
from pyomo.common.dependencies import scipy, scipy_available
assert scipy_available and "scipy.stats" in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
