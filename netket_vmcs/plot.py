"""Pictures of results and states. Install the extra `plot` to get Matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from typing import TYPE_CHECKING, Any

import netket as nk
import numpy as np
import qutip
from numpy.typing import ArrayLike

from .operators.types import Name
from .reference import Comparison, Reference
from .solving.results import Result, by_name
from .solving.sweep import SweepResult
from .state.measurements import axis_index
from .state.vmcs_state import VMCSState

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from mpl_toolkits.mplot3d import Axes3D

__all__ = ["correlations", "dynamics", "husimi", "lattice", "spectrum", "sweep"]

_MOST_CURVES = 6
"""More spectra than this are drawn as a map."""
_DOTS_AREA = 16000
"""The total marker area of a lattice's dots, in points²."""


def dynamics(
    result: Result | Comparison,
    reference: "Result | Reference | qutip.solver.Result | None" = None,
    *,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Plot observables against time, with bands for their errors.

    Args:
        result: From `solve`, `mesolve`, `correlation` or `cross_validate`, or a `Result.cycle`.
        reference: A result with the same observables, drawn as points.
        **style: Matplotlib's keywords for the curves, such as `color` or `ls`. A `label` takes the
            place of the observable's name, or with several observables stands before it.

    Examples:
        >>> ax = vmcs.plot.dynamics(vmcs.solve(lind, [1, 0, 0], times))
        >>> ax.figure.savefig("dynamics.png")
    """
    if isinstance(result, Comparison):
        return dynamics(result.result, result.reference, ax=ax, **style)
    if not isinstance(result, Result) or result.times is None:
        raise TypeError("`result` must hold dynamics: pass what vmcs.solve returns.")
    ax = ax or _new_axes()
    expect = result.e_data or by_name(result.expect)
    errors = by_name(result.error).values()
    label = style.pop("label", None)
    for position, (name, error) in enumerate(zip(expect, errors, strict=True)):
        text = name if label is None else label if len(expect) == 1 else f"{label}, {name}"
        colour = _curve(ax, result.times, expect[name], error, str(text), **style)
        if reference is not None:
            key = name if isinstance(reference.expect, dict) else position
            times = np.asarray(reference.times)
            every = slice(None, None, max(1, len(times) // 35))
            spread = (
                np.asarray(reference.error[key])[every] if hasattr(reference, "error") else None
            )
            points = times[every], np.real(reference.expect[key])[every]
            ax.errorbar(*points, spread, fmt="o", ms=4, mfc="none", color=colour)
    if reference is not None:
        ax.plot([], [], "ko", ms=4, mfc="none", label=getattr(reference, "label", "reference"))
    ax.set(xlabel="time", ylabel="expectation value")
    ax.legend()
    return ax


def spectrum(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Plot spectra from `vmcs.spectrum` as curves with error bands, or more than six as a map.

    Examples:
        >>> light = sigmap(hilbert, 0), sigmam(hilbert, 0)
        >>> ax = vmcs.plot.spectrum(vmcs.spectrum(lind, np.linspace(-5, 5, 51), *light))
    """
    if getattr(result, "omegas", None) is None:
        raise TypeError("`result` must hold spectra: pass what vmcs.spectrum returns.")
    ax = ax or _new_axes()
    spectra = by_name(result.expect)
    if len(spectra) > _MOST_CURVES:
        columns, omegas = np.arange(len(spectra)), np.asarray(result.omegas)
        mesh = ax.pcolormesh(columns, omegas, np.transpose([*spectra.values()]), shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label="S(ω)")
        named = {k: name for k, name in enumerate(spectra) if isinstance(name, str)}
        if 0 < len(named) <= 2 * _MOST_CURVES:
            ax.set_xticks([*named], [*named.values()])
        ax.set(ylabel="ω")
        return ax
    for name, error in by_name(result.error).items():
        _curve(ax, result.omegas, spectra[name], error, str(name))
    ax.set(xlabel="ω", ylabel="S(ω)")
    if len(spectra) > 1:
        ax.legend()
    return ax


def lattice(
    values: VMCSState | Result | ArrayLike,
    graph: nk.graph.Lattice | ArrayLike,
    *,
    axis: str = "z",
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a local observable on the sites of a chain or of a plane lattice.

    Args:
        values: A real number for each site; or a state or result, whose ⟨σ⟩ along `axis` is drawn.
        graph: A NetKet lattice, or the sites' positions.

    Examples:
        >>> ax = vmcs.plot.lattice(vmcs.steadystate(lind), graph, axis="x")
    """
    state = values.state if isinstance(values, Result) else values
    label = ""
    if isinstance(state, VMCSState):
        state = state.magnetization()[:, axis_index(axis)]
        label = rf"$\langle\sigma^{axis}\rangle$"
    numbers = np.asarray(state)
    points = np.asarray(getattr(graph, "positions", graph), float)
    points = points.reshape(len(points), -1)
    if numbers.shape != points.shape[:1] or points.shape[1] > 2 or np.iscomplexobj(numbers):
        raise ValueError(
            f"Expected a real number for each site of a chain or a plane, got values of shape "
            f"{numbers.shape} and positions of shape {points.shape}."
        )
    ax = ax or _new_axes()
    if points.shape[1] == 1:
        ax.plot(points, numbers, "o")
        ax.set(xlabel="x", ylabel=label)
        return ax
    ax.figure.colorbar(_dots(ax, points, numbers), ax=ax, label=label)
    return ax


def sweep(result: SweepResult, name: Name = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a sweep over one parameter as curves, or over two as a map.

    Args:
        result: The result of `vmcs.sweep`. For dynamics, the last time is drawn. Crosses mark the
            points that have not converged.
        name: The observable. By default all of them as curves, or the first as a map.

    Examples:
        >>> result = vmcs.sweep(lambda J: vmcs.Lindbladian(J * hamiltonian, jumps), [1, 2])
        >>> ax = vmcs.plot.sweep(result, "z")
    """
    if len(result.grid) > 2:
        raise ValueError("Only sweeps over one or two parameters can be drawn. Slice `expect`.")
    if name is not None and name not in result.expect:
        raise ValueError(f"`name` must be one of {list(result.expect)}, got {name!r}.")
    ax = ax or _new_axes()
    labels, axes = list(result.grid), list(result.grid.values())
    unconverged = ~result.converged
    last = ... if result.times is None else (..., -1)
    names = list(result.expect) if name is None else [name]
    if len(axes) == 2:
        mesh = ax.pcolormesh(*axes, result.expect[names[0]][last].real.T, shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label=str(names[0]))
        ax.plot(*(axis[i] for axis, i in zip(axes, np.nonzero(unconverged), strict=True)), "rx")
        ax.set(xlabel=labels[0], ylabel=labels[1])
        return ax
    for key in names:
        values = result.expect[key][last].real
        _curve(ax, axes[0], values, result.error[key][last], str(key), marker=".")
        ax.plot(axes[0][unconverged], values[unconverged], "kx")
    ax.set(xlabel=labels[0], ylabel="expectation value")
    ax.legend()
    return ax


def correlations(
    state: VMCSState,
    graph: nk.graph.Lattice | None = None,
    *,
    axis: str = "z",
    site: int = 0,
    connected: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot ⟨σᵢ σⱼ⟩ for i ≠ j as a matrix, or around `site` on a plane lattice `graph`.

    Examples:
        >>> ax = vmcs.plot.correlations(vmcs.steadystate(lind).state, axis="x")
    """
    a = axis_index(axis)
    matrix = state.correlations(connected)[:, :, a, a]
    np.fill_diagonal(matrix, np.nan)
    limit = np.abs(np.nan_to_num(matrix)).max() or 1
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    ax = ax or _new_axes()
    if graph is None or graph.positions.shape[1] != 2:
        image: ScalarMappable = ax.imshow(matrix, origin="lower", **colours)
        ax.set(xlabel="site j", ylabel="site i")
    else:
        image = _dots(ax, graph.positions, matrix[site], **colours)
        x, y = graph.positions[site]
        ax.scatter(x, y, _DOTS_AREA / len(matrix), "k", marker="*")
    label = rf"$\langle\sigma^{axis}_i\sigma^{axis}_j\rangle{'_c' * connected}$"
    ax.figure.colorbar(image, ax=ax, label=label)
    return ax


def husimi(state: VMCSState, site: int = 0, *, ax: "Axes3D | None" = None) -> "Axes3D":
    """Plot the Husimi function of one site on its sphere. `ax` must have the projection "3d".

    Examples:
        >>> ax = vmcs.plot.husimi(vmcs.steadystate(lind).state, site=0)
    """
    theta, phi = np.meshgrid(np.linspace(0, np.pi, 61), np.linspace(0, 2 * np.pi, 121))
    q = state.husimi(theta, phi, site)
    ax = ax or _new_axes(projection="3d")
    scale = _pyplot().cm.ScalarMappable(_pyplot().Normalize(min(0, q.min()), q.max()))
    points = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    colours = scale.to_rgba(q)
    ax.plot_surface(
        *points, facecolors=colours, rstride=1, cstride=1, shade=False, antialiased=False
    )
    peak = np.unravel_index(q.argmax(), q.shape)
    ax.view_init(np.clip(90 - np.degrees(theta[peak]), -35, 35), np.degrees(phi[peak]) - 30)
    ticks = [-1, 0, 1]
    ax.set(xlabel="x", ylabel="y", zlabel="z", xticks=ticks, yticks=ticks, zticks=ticks)
    ax.set_box_aspect((1, 1, 1))
    ax.figure.colorbar(scale, ax=ax, label=f"Q of site {site}", shrink=0.7, pad=0.12)
    return ax


def _dots(ax: Any, points: np.ndarray, values: np.ndarray, **colours: Any) -> Any:
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.margins(0.08)
    return ax.scatter(*points.T, _DOTS_AREA / len(points), values, edgecolors="0.7", **colours)


def _curve(ax: Any, x: Any, values: Any, error: Any, label: str, **style: Any) -> Any:
    is_complex = np.abs(np.imag(values)).max(initial=0) > 1e-9 * np.abs(values).max(initial=0)
    values = np.real(values)
    label = f"Re {label}" if is_complex else label
    colour = ax.plot(x, values, label=label, **style)[0].get_color()
    ax.fill_between(x, values - error, values + error, color=colour, alpha=0.3, lw=0)
    return colour


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("vmcs.plot needs Matplotlib: `pip install matplotlib`.") from error
    return matplotlib.pyplot


def _new_axes(**options: Any) -> Any:
    return _pyplot().figure(figsize=(5.5, 3.8), layout="constrained").add_subplot(**options)
