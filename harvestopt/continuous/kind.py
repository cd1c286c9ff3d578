class ContinuousKind:
    def require(self, spec, c): raise RuntimeError(c)
