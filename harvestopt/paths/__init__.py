"""The best path, steady state or cycle of one regime, and its prices."""
