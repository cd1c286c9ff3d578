"""`incentives`: the payments under which a regime chooses another one's steady state."""
