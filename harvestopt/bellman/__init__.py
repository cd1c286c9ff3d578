"""Dynamic programming: one Bellman operator, one iteration and one refinement, whose parts can be swapped.

| Part                     | Its contract                  | What there is                                   |
|--------------------------|-------------------------------|-------------------------------------------------|
| The approximation of V   | `approximation.Approximation` | `linear`, `spline` and its three variants       |
| The expectation          | `expectation.Expectation`     | Certainty, a quadrature, a few merged outcomes  |
| The maximiser            | `operator.Maximiser`          | `pattern_search`, `newton`, `nash` for players  |
| The update of V          | `iteration.Method`            | Policy iteration, value iteration               |
| What a refinement checks | `refinement.Refinement`       | `wide_grid`, `collocation`, a game's refinement |
"""
