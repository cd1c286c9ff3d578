"""`report`: one HTML file for a committee, with the recommendation first and its evidence after it."""
