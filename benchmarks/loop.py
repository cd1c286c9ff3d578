"""Two moose paths in one process, as a notebook's loop solves them. Prints each one's processor time and objective.

The first one's time includes the start of the process.
"""

import time
import warnings

import harvestopt

if __name__ == "__main__":
    warnings.simplefilter("ignore", harvestopt.HarvestWarning)
    moose = harvestopt.load("moose").with_parameters(delta=0.05)
    before = 0.0
    for price in (75, 80):
        objective = moose.with_parameters(p=price).path(years=200).objective
        print(time.process_time() - before, objective)
        before = time.process_time()
