"""Why a problem has no answer, and whether the installation is sound."""
