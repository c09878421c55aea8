"""Pure array maths: the min-norm QP, dominance, the padded list."""
