"""Figures. Each kind of result becomes a sheet of panels, which is drawn without pyplot."""
