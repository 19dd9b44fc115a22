"""The kinds of factor: what each measures, its residual and its Jacobians."""
