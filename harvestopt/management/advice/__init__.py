"""`advise`: from records to next season's quota, with the uncertainty carried through."""
