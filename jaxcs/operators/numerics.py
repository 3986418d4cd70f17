"""Array helpers that stay safe under JAX's transformations where the plain ones do not."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Inexact, UInt32

Tree = TypeVar("Tree")


def matmul(a: Inexact[Array, "..."], b: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """`a @ b` in full precision: accelerators round float32 products by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def abs2(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Squared magnitudes."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def inner(a: Inexact[Array, " n"], b: Inexact[Array, " n"]) -> Float[Array, ""]:
    """The real inner product Re <a, b>, under which every operator here has its adjoint."""
    return matmul(a.conj().ravel(), b.ravel()).real


def root(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Square root, with derivative 0 at 0."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def norm(x: Inexact[Array, "..."]) -> Float[Array, ""]:
    """Euclidean norm, with derivative 0 at 0."""
    return root(inner(x, x))


def divide(a: ArrayLike, b: ArrayLike) -> Array:
    """`a / b`, and 0 where `b` is 0."""
    zero = jnp.equal(b, 0)
    return jnp.where(zero, 0, jnp.divide(a, jnp.where(zero, 1, b)))


def real_dtype(dtype: DTypeLike) -> jnp.dtype:
    """float32 for complex64, and so on."""
    return jnp.finfo(dtype).dtype


def epsilon(dtype: DTypeLike) -> float:
    """The spacing of floating-point numbers at 1."""
    return float(jnp.finfo(dtype).eps)


def scramble(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A one-to-one hash, in which every bit of the result depends on every bit given."""
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return bits ^ (bits >> 16)


def probe(size: int, dtype: DTypeLike, seed: ArrayLike = 0) -> Inexact[Array, " size"]:
    """A fixed vector without structure, uniform with variance 1.

    An integer hash, since `jax.random` would add a third to a solver's compilation time.
    """
    bits = jnp.arange(1, size + 1, dtype=jnp.uint32)
    bits = bits + jnp.asarray(seed).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    uniform = (scramble(bits) >> 8).astype(real_dtype(dtype)) / 2**24
    return ((uniform - 0.5) * 12**0.5).astype(dtype)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` for a pytree that may hold more than arrays."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if eqx.is_inexact_array(a) else a, tree)


def varying_like(tree: Tree, reference: Array) -> Tree:
    """`tree`, marked as depending on `reference`, as `shard_map` asks of a loop's first carry."""
    always = jnp.ravel(reference)[0] == 0
    return jax.tree.map(lambda leaf: jnp.where(always, leaf, leaf), tree)


def rarely(needed: Bool[Array, ""], repair: Callable[[], Tree], usual: Tree) -> Tree:
    """`repair()` where `needed`, else `usual`. Under `vmap` a `cond` would always pay for both."""
    start = needed, varying_like(usual, needed)
    return lax.while_loop(lambda state: state[0], lambda _: (needed & False, repair()), start)[1]


def either(first: Bool[Array, ""], one: Callable[[], Tree], other: Callable[[], Tree]) -> Tree:
    """`lax.cond`, which JAX cannot `vmap` inside `shard_map` if a branch reads a shared array."""
    if jax.typeof(first).manual_axis_type.varying:
        return jax.tree.map(lambda a, b: jnp.where(first, a, b), one(), other())
    return lax.cond(first, one, other)


def unbatched_on_cpu(factorise: Callable[..., Tree]) -> Callable[..., Tree]:
    """Keep a LAPACK call to one matrix at a time under `vmap`. Not for differentiated code.

    A batched call waits for the CPU's thread pool, and two at once can wait for ever.
    """

    def plain(*arrays: Array) -> Tree:
        return factorise(*arrays)

    def call(*arrays: Array) -> Tree:
        return lax.platform_dependent(*arrays, cpu=sequential_vmap(plain), default=plain)

    return call


def by_parts(real_map: Callable[[Array], Array], x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """A real linear map, applied to a vector that may be complex."""
    if jnp.iscomplexobj(x):
        return lax.complex(real_map(x.real), real_map(x.imag))
    return real_map(x)
