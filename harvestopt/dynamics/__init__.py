"""A model run forward: the transition, policies and the simulator."""
