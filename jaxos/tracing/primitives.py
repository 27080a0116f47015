"""All that the library assumes about JAX's primitives, by name."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# How `batched` replays them. A primitive in none of these goes through `vmap`, which is as right
# but may be slower.

ELEMENTWISE = _names("""
    add add_any sub mul div rem neg abs sign max min clamp select_n floor ceil round
    exp exp2 expm1 log log1p sqrt rsqrt square pow integer_pow
    sin cos tanh logistic erf erfc erf_inv
    eq ne lt le gt ge and or xor not is_finite convert_element_type stop_gradient
""")

# These count their axes from the front, so they work unchanged when batch axes follow.
ALONG_AXES = _names("""
    reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax argmin
    cumsum cumprod cummax cummin squeeze rev concatenate stack unstack split
""")

JOINING = _names("concatenate stack")

# What they cost for each number, relative to an addition, from timings of vectorised CPU code. Any
# other costs 1. The costs only have to rank choices.

FREE = _names("broadcast_in_dim reshape squeeze slice dynamic_slice convert_element_type")

COSTS = {
    "div": 2,
    "sqrt": 3,
    "exp": 6,
    "log": 8,
    "log1p": 8,
    "tanh": 8,
    "gather": 10,
    "erf": 12,
    "erfc": 20,
    "scatter": 20,
    "erf_inv": 25,
    "pow": 30,
    "sort": 60,
    "random_bits": 200,
    "pure_callback": 200,  # For each number. NumPy runs on one core, with a copy each way.
    "random_split": 200,
}

# What they mean for a problem.

# These are continuous in their floats, wherever they are finite. Any other primitive that reads a
# float may jump. To leave one out is safe: `greeks` then takes differences, which cost more.
CONTINUOUS = _names("""
    add add_any sub mul div neg abs max min clamp select_n square sqrt rsqrt cbrt pow integer_pow
    exp exp2 expm1 log log2 log1p logistic
    sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh
    erf erfc erf_inv lgamma digamma polygamma zeta igamma igammac regularized_incomplete_beta
    bessel_i0e bessel_i1e real imag complex conj is_finite nextafter
    reduce_sum reduce_prod reduce_max reduce_min cumsum cumprod cummax cummin cumlogsumexp
    reduce_window_sum reduce_window_max reduce_window_min
    broadcast_in_dim reshape squeeze transpose rev tile pad concatenate stack unstack split
    slice dynamic_slice dynamic_update_slice gather scatter
    dot_general conv_general_dilated fft cholesky triangular_solve tridiagonal_solve
    copy device_put stop_gradient optimization_barrier name sharding_constraint reshard
    debug_callback debug_print
""")

# These can jump, but are trusted, because JAX gives what is made of them the right derivative: the
# pivots of `lu` cancel in a linear solve, and a gamma draw has the derivative of its quantile.
TRUSTED = _names("""
    custom_jvp_call custom_vjp_call custom_vjp_call_jaxpr custom_linear_solve lu random_gamma
""")

# These can jump, but not because the noise passes a threshold near an end of its range.
OPAQUE = _names("random_poisson pure_callback io_callback")

MUTATING = _names("new_ref mutable_array get swap addupdate")

# For interval arithmetic. These only pick numbers by index, so their indices must be known.
INDEXED = _names("dynamic_slice gather")
# No result of these falls when an operand grows. A missing name only loosens the bounds.
INCREASING = INDEXED | _names("""
    broadcast_in_dim reshape squeeze slice concatenate stack unstack split transpose rev copy
    stop_gradient max min clamp reduce_max reduce_min cummax cummin
""")
INCREASING_ON_FLOATS = _names("""
    exp exp2 expm1 log log1p sqrt tanh logistic erf atan floor ceil round sign reduce_sum cumsum
""")
INCREASING_ON_BOOLS = _names("and or reduce_and reduce_or")
