"""What a manager asks for: quotas, risks and advice."""
