"""A model and a regime become a ConcreteModel."""
