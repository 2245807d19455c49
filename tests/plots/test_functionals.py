import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lpope
from lpope.causal import MeanOutcome, sensitivity_sweep
from lpope.gateaux import step_table
from lpope.plots.functionals import sensitivity, step_map
from tests.causal.oracles import ROLES, cells


@pytest.fixture
def ax():
    return Figure().subplots()


def test_step_map_writes_each_error_in_its_cell(ax):
    table = step_table(MeanOutcome(**ROLES), cells(60), epsilons=[1e-2, 1e-6])
    assert step_map(table, ax=ax) is ax
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1e-06", "0.01"]
    written = [float(text.get_text()) for text in ax.texts]
    assert written == pytest.approx(list(table["error"]), rel=0.05)
    ax.figure.draw_without_rendering()


def test_step_map_of_a_black_box_is_darkest_on_the_plateau(ax):
    values = [9.0, 7.0, 5.0, 5.0, 4.9]
    table = pd.DataFrame({"epsilon": np.logspace(-14, -2, 5), "value": values})
    step_map(table.assign(smoothing=0.0, std_error=1.0), ax=ax)
    assert list(ax.images[0].get_array()[0]) == pytest.approx([1, 1, 1e-3, 1e-3, 0.1])


def test_sensitivity_draws_both_bounds_and_from_a_sweep_its_tipping_point(ax):
    sweep = sensitivity_sweep(cells(), **ROLES, effect=True)
    assert sensitivity(sweep.table, ax=ax) is ax
    drawn = {line.get_label(): list(line.get_ydata()) for line in ax.lines}
    table = sweep.table
    assert drawn == {"Upper bound": list(table["upper"]), "Lower bound": list(table["lower"])}
    marker = sensitivity(sweep, ax=Figure().subplots()).lines[-1]
    assert marker.get_xydata().tolist() == [[sweep.tipping_point, 0]]


@pytest.mark.parametrize("plot", [step_map, sensitivity])
def test_another_table_is_refused(plot):
    with pytest.raises(lpope.InputError, match="needs rows with the columns"):
        plot(cells())
