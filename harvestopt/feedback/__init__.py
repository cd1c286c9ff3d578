"""Feedback rules, games and incentives."""
