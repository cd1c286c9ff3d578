"""Stands that grow in continuous time and are cut at chosen times, with a herd that lives on them."""
