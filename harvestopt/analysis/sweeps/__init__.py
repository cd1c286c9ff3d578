"""One question, asked at many values of the parameters."""
