"""The optimal feedback rule under shocks, by stochastic dynamic programming."""
