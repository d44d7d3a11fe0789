"""Contacts with a switch or an event's surface at which the solve has no derivative.

Each of the solve's steps is looked at once. A margin g counts as zero within its
`noise`, which is the change in g that the solve's tolerances allow.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.problem import Problem
from .._tracing.branches import FEW_KINKS, Reading, branches_of
from .._tracing.host import on_host
from .._tracing.kinks import KinkWarning
from .._tracing.sites import STATE
from .crossings import Point, noise
from .schemes import Step, on_interpolant, solve_scheme
from .windows import Window

Levels = Callable[[Array, Array], Float[Array, " conditions"]]
"""(t, y) ↦ the values of an event's real conditions."""

SLIDES, PILES_UP, GRAZES, GRAZES_KINK = range(4)
# In units of noise: a margin that is zero, and one that clearly is not.
_TOUCHING, _CLEAR = 10, 100
# So many crossings that follow one another within the noise have piled up.
_PILE = 4
_MESSAGES = {
    PILES_UP: "crossings of {} pile up at t = {:.5g}, and derivatives after that may "
    "not exist. End the solve earlier, or smooth the switch.",
    GRAZES: "the solution grazes {} at t = {:.5g}, or crosses it and returns within "
    "one step. A small change decides whether that counts, so derivatives may not "
    "exist, or be wrong. Move the threshold, or limit the steps' length.",
}
_MESSAGES[GRAZES_KINK] = _MESSAGES[GRAZES]


class Contacts(NamedTuple):
    """The first of each kind, and what the search remembers."""

    times: Float[Array, " kinds"]
    entries: Int[Array, " kinds"]
    peaks: Float[Array, " entries"]
    """Each margin's largest value since it last ran out, in units of noise."""
    strikes: Int[Array, ""]
    longest: Float[Array, ""]


def no_contacts(problem: Problem, levels: Levels | None) -> Contacts | None:
    """None if there is nothing to watch."""
    sites, t0 = _watched(problem), problem.inputs.ts[0]
    if not problem.stepping.adaptive or not (sites or levels):
        return None
    size = branches_of(problem.field).size(sites)
    size += jax.eval_shape(levels, t0, problem.inputs.y0).size if levels else 0
    never = partial(jnp.full, fill_value=jnp.inf, dtype=t0.dtype)
    return Contacts(
        never(4), jnp.zeros(4, jnp.int32), never(size), jnp.int32(0), 0 * t0
    )


def survey(
    problem: Problem, levels: Levels | None, window: Window, contacts: Contacts | None
) -> Contacts | None:
    def look(index: Array, contacts: Contacts) -> Contacts:
        after = _after_step(problem, levels, window.take(index), contacts)
        return jax.tree.map(partial(jnp.where, index < window.length), after, contacts)

    if contacts is None:
        return None
    last = eqxi.unvmap_max(window.length)
    return jax.lax.fori_loop(0, last, look, contacts)


def beyond_kinks(problem: Problem, contacts: Contacts | None) -> Contacts | None:
    """None if only kinks are watched. XLA then drops the survey from a gradient."""
    branches = branches_of(problem.field)
    kinks = branches.entries(_watched(problem), lambda x: x.continuous).sum()
    return None if contacts is None or contacts.peaks.shape[-1] == kinks else contacts


def warn_of_contacts(problem: Problem, contacts: Contacts | None, order: int) -> None:
    """Of those before the last output. Leading axes are lanes."""
    contacts = contacts if order > 1 else beyond_kinks(problem, contacts)
    if contacts is None:
        return
    sites = [branches_of(problem.field).sites[i] for i in _watched(problem)]
    names = [f"`{x.name}`" for x in sites for _ in range(x.size)]
    kinds = np.array([PILES_UP, GRAZES, GRAZES_KINK][: 2 + (order > 1)])
    times, entries = contacts.times[..., kinds], contacts.entries[..., kinds]
    matters = times <= problem.inputs.ts[..., -1:]
    times = jnp.where(matters, problem.stepping.direction[..., None] * times, jnp.nan)
    report = partial(on_host, partial(_warn, names, kinds.tolist()), times, entries)
    jax.lax.cond(eqxi.unvmap_any(matters.any()), report, lambda: None)


def _warn(
    names: list[str], kinds: list[int], times: np.ndarray, entries: np.ndarray
) -> None:
    for place in np.argwhere(np.isfinite(times))[:1]:
        entry = np.broadcast_to(entries, times.shape)[*place]
        name = names[entry] if entry < len(names) else "an event's condition"
        message = _MESSAGES[kinds[place[-1]]].format(name, times[*place])
        warnings.warn(f"jaxhess: {message}", KinkWarning, stacklevel=1)


def _watched(problem: Problem) -> tuple[int, ...]:
    if not problem.stepping.locates:
        return ()
    branches = branches_of(problem.field)
    kinks = branches.where(lambda x: STATE in x.sources and x.continuous)
    # A stiff state that rests at a kink, such as zero, would raise false alarms.
    few = branches.size(kinks) <= FEW_KINKS and not problem.stepping.implicit
    return branches.where(lambda x: STATE in x.sources and (few or not x.continuous))


def _after_step(
    problem: Problem, levels: Levels | None, step: Step, contacts: Contacts
) -> Contacts:
    stepping, (t0, t1) = problem.stepping, step.span.times
    read = partial(_read, problem, levels)

    def point(t: Array) -> Point:
        return t, on_interpolant(problem, solve_scheme(problem), step, t)

    start, held = (t0, step.y), read(None, t0, step.y).modes
    ends = jax.tree.map(lambda *x: jnp.stack(x), start, point(t1))
    (early, late), (slope, last_slope) = jax.vmap(partial(_motion, read, held))(*ends)
    sizes = stepping.instant(t1), stepping.state_atol + stepping.rtol * abs(step.y)
    unit = noise(lambda t, y: read(held, t, y).margins, sizes, *start)
    branches, sites = branches_of(problem.field), _watched(problem)
    jumps, kinks = (
        np.pad(branches.entries(sites, test), (0, held.size - branches.size(sites)))
        for test in (lambda x: not x.continuous, lambda x: x.continuous)
    )

    flips, peaks = (
        (late < 0).any(0),
        jnp.fmax(contacts.peaks, early.min(0) / unit.max(0)),
    )
    strikes = contacts.strikes + (flips & jumps & (peaks < _CLEAR)).any().astype(
        jnp.int32
    )
    longest = t1 - t0 if stepping.implicit else jnp.maximum(contacts.longest, t1 - t0)
    contacts = contacts._replace(
        peaks=jnp.where(flips, 0, peaks), strikes=strikes, longest=longest
    )
    contacts = _noted(
        contacts, PILES_UP, strikes >= _PILE, t0, jnp.argmax(flips & jumps)
    )

    nears = (slope < 0) & (
        jnp.minimum(early + slope * (t1 - t0), late) < _TOUCHING * unit
    )
    nearest = jnp.argmin(jnp.where(nears, early / unit, jnp.inf))
    g0, g1, v0, v1, unit = (
        x.ravel()[nearest] for x in (early, late, slope, last_slope, unit)
    )
    entry = nearest % held.size

    def motion(t: Array, y: Array) -> tuple[Array, Array]:
        return jax.tree.map(lambda x: x.ravel()[nearest], _motion(read, held, t, y))

    def examine() -> Contacts:
        vertex = point(t0 + jnp.where(v1 > 0, v0 / (v0 - v1), 0) * (t1 - t0))
        along = jnp.ones_like(t0), read(held, *vertex).rate
        (g, v), (_, bend) = jax.jvp(motion, vertex, along)
        touches = abs(g - v**2 / (2 * bend)) < _TOUCHING * unit
        touches &= ((v1 > 0) | (g1 < 0)) & (bend * longest**2 > _CLEAR * unit)
        is_kink = jnp.asarray(kinks)[entry]
        returns = (g1 >= 0) & (g < -_TOUCHING * unit) & ~is_kink
        # To start from rest on the surface is no contact.
        grazes = nears.any() & (
            (touches & (g0 > 0) & (t0 > problem.inputs.ts[0])) | returns
        )
        found = _noted(
            contacts, jnp.where(is_kink, GRAZES_KINK, GRAZES), grazes, vertex[0], entry
        )
        if not jumps.any():
            return found
        on, beyond = (_ahead(read, held, start, (g0 + x) / -v0) for x in (0, unit))
        modes = jnp.stack([held, read(None, *beyond).modes])
        slopes = jax.vmap(lambda modes: _motion(read, held, *on, modes)[1])(modes)
        inwards, outwards = slopes.reshape(2, -1)[:, nearest]
        slides = (inwards < 0) & (outwards > -(stepping.epsilon**0.5) * inwards)
        # Stages beyond the surface can hold a step's end on the near side for ever.
        thwarted = (v1 < 0) & (g1 - g0 > (t1 - t0) * jnp.maximum(v0, v1) / 2)
        slides &= nears.any() & jnp.asarray(jumps)[entry] & ((g1 < 0) | thwarted)
        return _noted(found, SLIDES, slides, on[0], entry)

    return jax.lax.cond(eqxi.unvmap_any(nears.any()), examine, lambda: contacts)


def _read(
    problem: Problem, levels: Levels | None, held: Any, t: Array, y: Array
) -> Reading:
    """The watched sites, and then the conditions, whose modes are their signs."""
    sites, branches = _watched(problem), branches_of(problem.field)
    own, signs = (
        (None, None) if held is None else jnp.split(held, [branches.size(sites)])
    )
    if sites:
        reading = branches.read(sites, t, y, problem.inputs.params, own)
    else:
        reading = Reading(problem.rate(t, y), y[:0], jnp.zeros((2, 0), y.dtype))
    values = levels(t, y) if levels else y[:0]
    signs = jnp.where(values > 0, 1, -1).astype(y.dtype) if signs is None else signs
    margins = jnp.stack([signs * values, jnp.full_like(values, jnp.inf)])
    return Reading(
        reading.rate,
        jnp.append(reading.modes, signs),
        jnp.hstack([reading.margins, margins]),
    )


def _motion(
    read: Callable[..., Reading], held: Array, t: Array, y: Array, modes: Any = None
) -> Any:
    """The held modes' margins, and their slopes in those modes or in `modes`."""
    along = jnp.ones_like(t), read(held if modes is None else modes, t, y).rate
    return jax.jvp(lambda t, y: read(held, t, y).margins, (t, y), along)


def _ahead(
    read: Callable[..., Reading], held: Array, start: Point, length: Array
) -> Point:
    return start[0] + length, start[1] + length * read(held, *start).rate


def _noted(
    contacts: Contacts, kind: Any, happens: Bool[Array, ""], t: Array, entry: Array
) -> Contacts:
    is_first = happens & (np.arange(4) == kind) & (contacts.times == jnp.inf)
    return contacts._replace(
        times=jnp.where(is_first, t, contacts.times),
        entries=jnp.where(is_first, entry.astype(jnp.int32), contacts.entries),
    )
