"""What is done to any problem: solves, modes, steps, adjoints, reactions, the estimate and adaptivity."""
