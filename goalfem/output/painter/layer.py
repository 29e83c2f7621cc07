"""The two pictures of a layer, which need no renderer and so keep double precision."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.tri import Triangulation

from goalfem.output.painter import styles
from goalfem.output.painter.jobs import Job, Layer
from goalfem.output.painter.styles import Arrays, Scale
from goalfem.reports.text import one_line
from goalfem.typing import FloatArray

_SIZE = (5.4, 4.2)  # inches, of the axes
_LUMINANCE = np.array([0.299, 0.587, 0.114])  # of red, green and blue
_MOST_BOLD_LINES = 1500  # more are drawn finer


def window(arrays: Arrays, job: Job) -> Figure:
    """The field and the mesh, stretched across the layer."""
    layer, points, values = job["layer"], arrays["layer_points"], arrays["layer_values"]
    is_scalar, name = values.shape[1] == 1, layer["fields"][0]
    values = _sizes(values)
    scale = Scale.spanning(values)
    figure = Figure(figsize=_SIZE, dpi=styles.DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    triangles = Triangulation(points[:, 0], points[:, 1], arrays["layer_triangles"])
    axes.tripcolor(triangles, values, shading="gouraud", cmap=scale.colours, norm=scale.norm)
    _add_mesh(axes, arrays["layer_lines"], _sizes(arrays["layer_under_lines"]), scale)
    low, high = np.column_stack([[points[:, 0].min(), points[:, 0].max()], _depths(arrays, layer)])
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.plot(0, 0, "^", color="#D55E00", transform=axes.get_xaxis_transform(), clip_on=False)
    axes.set_xlabel(f"length along the {layer['kind']}, towards {_direction(layer['along'])}")
    axes.set_ylabel(_across(layer))
    _plain_ticks(axes)
    stretch = np.divide(*((high - low) / _SIZE))
    if stretch > 1.05:
        times = f"{float(f'{stretch:.2g}'):,.{int(stretch < 10)}f}"
        axes.set_ylabel(f"{_across(layer)}\nstretched {times} times")
    styles.set_title(axes, f"{name if is_scalar else f'|{name}|'} {job['title']}")
    scale.add_bar(figure, axes)
    return figure


def profile(arrays: Arrays, job: Job) -> Figure:
    """Each field against the distance, with a line where two cells meet."""
    layer, order = job["layer"], np.argsort(arrays["profile_distances"][:, 0])
    distances, names = arrays["profile_distances"][order], layer["fields"]
    figure = Figure(figsize=(1.1 * _SIZE[0], max(_SIZE[1], 1.6 * len(names))), dpi=styles.DPI)
    layout = {"left": 0, "right": 1, "bottom": 0, "top": 1, "hspace": 0.12}
    panels = figure.subplots(len(names), sharex=True, squeeze=False, gridspec_kw=layout)[:, 0]
    for place, (axes, name) in enumerate(zip(panels, names, strict=True)):
        values = arrays[f"profile_{place}"][order]
        for component, label in enumerate(_components(name, values.shape[2], layer)):
            axes.plot(_broken(distances), _broken(values[..., component]), lw=1.6, label=label)
        borders = distances[1:, 0]
        along = axes.get_xaxis_transform()
        axes.vlines(borders, 0, 1, "0.75", lw=0.6, transform=along, zorder=0)
        axes.set_ylabel(one_line(name), parse_math=False)
        if values.shape[2] > 1:
            for text in axes.legend(fontsize=9, ncols=math.ceil(values.shape[2] / 3)).get_texts():
                text.set_parse_math(False)
        _plain_ticks(axes)
    panels[-1].set(xlim=_depths(arrays, layer), xlabel=_across(layer))
    styles.set_title(panels[0], f"Profile {job['title']}")
    return figure


def _sizes(values: FloatArray) -> FloatArray:
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def _add_mesh(axes: Axes, lines: FloatArray, values: FloatArray, scale: Scale) -> None:
    """Lines (line, point, axis), light where the colour of the values under them is dark."""
    segments = np.stack([lines[:, :-1], lines[:, 1:]], axis=2).reshape(-1, 2, 2)
    under = scale.colours(scale.norm((values[:, :-1] + values[:, 1:]).ravel() / 2))
    is_dark = under[:, :3] @ _LUMINANCE < 0.45
    width = 0.6 if len(lines) < _MOST_BOLD_LINES else 0.35
    for colour, chosen in (("0.92", is_dark), ("0.12", ~is_dark)):
        axes.add_collection(LineCollection(list(segments[chosen]), colors=colour, lw=width))


def _depths(arrays: Arrays, layer: Layer) -> tuple[float, float]:
    """The distances that both pictures span."""
    distances = arrays["profile_distances"]
    return 0.0 if layer["kind"] == "wall" else distances.min(), distances.max()


def _broken(rows: FloatArray) -> FloatArray:
    """One curve, with a gap after each cell, since a field may jump there."""
    return np.pad(rows, ((0, 0), (0, 1)), constant_values=np.nan).ravel()


def _components(name: str, count: int, layer: Layer) -> list[str]:
    """As formulas name them."""
    dim = len(layer["normal"])
    indices = np.ndindex((dim, dim) if count == dim**2 else (count,))
    return [f"{one_line(name)}{list(index)}" for index in indices]


def _across(layer: Layer) -> str:
    return f"distance from the {layer['kind']}, towards {_direction(layer['normal'])}"


def _direction(vector: list[float]) -> str:
    unit = (np.array(vector) / np.linalg.norm(vector)).round(2) + 0.0
    return f"({', '.join(f'{each:g}' for each in unit)})".replace("-", "−")


def _plain_ticks(axes: Axes) -> None:
    """Each tick has its whole number: a factor of 1e-8 in a corner is easily missed."""
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(_tick))
    axes.tick_params(labelsize=9, color="0.5")
    axes.spines[:].set_color("0.7")


def _tick(value: float, _: int | None) -> str:
    return f"{value:.10g}".replace("e-0", "e-").replace("-", "−")
