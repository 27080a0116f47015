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
    "random_split": 200,
}

# What they mean for a problem.

JUMPING = _names("lt le gt ge eq ne sign floor ceil round rem argmax argmin")

MUTATING = _names("new_ref mutable_array get swap addupdate")
