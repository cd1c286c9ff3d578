"""Given policies run forward, and quotas in whole animals."""
