from harvestopt.modeling.declare import Declarations


class Model(Declarations):
    pass
