from harvestopt import Model

model = Model()
model.discount(model.parameter("delta", 0.05))
stay = model.parameter("stay", 0.8, doc="share that stays on its estate")
x, grown, players = {}, {}, []
for area, r in {"north": 0.8, "south": 0.6}.items():
    x[area], h = model.stock(f"x_{area}", initial=60), model.control(f"h_{area}")
    left = model.define(f"left_{area}", (1 - h) * x[area])
    grown[area] = left + r * left * (1 - left / 100)
    players.append(model.player(area, controls=[h], maximize=h * x[area]))
for area, other in (("north", "south"), ("south", "north")):
    model.next(x[area], stay * grown[area] + (1 - stay) * grown[other])
model.regime("joint", maximize=sum(player.maximize for player in players))
model.regime("open_loop", players=players)
model.regime("feedback", players=players, strategies="feedback")
