"""What each effect alone costs each estimator: `street` at 70 dB, with the effect as `harsh` has it."""

import numpy as np
from common import compare, run_parts, save_plot, save_rows, user_rows

import torchleo
from torchleo.core.log_axes import label_plainly
from torchleo.core.plotting import COLUMN, annotate, legend_keys, new_figure
from torchleo.evaluation.figures.style import styles
from torchleo.evaluation.labels import estimator_name

ESTIMATORS = ("paper", "ml", "bayes", "learned")
SNR_DB, TRIALS = 70, 300
EFFECTS = {
    "none": [],
    "ephemeris error": ["effects.sat_position_error", "effects.sat_velocity_error"],
    "RIS pose error": ["effects.ris_position_error", "effects.ris_orientation_error_deg"],
    "gas and delays": ["effects.zenith_gas_loss_db", "effects.zenith_troposphere_delay", "effects.vertical_tec"],
    "scintillation": ["effects.scintillation_index"],
    "true range": ["satellite.true_range"],
    "moving user": ["user.speed"],
    "NTN-TDL-D": ["effects.tdl"],
    "point scatterers": ["effects.scatterers"],
    "ground bounce": ["effects.ground_reflection"],
    "phase noise": ["effects.phase_noise_linewidth_hz"],
    "amplifier": ["effects.amplifier_backoff_db"],
    "2-bit phases": ["ris.phase_bits"],
    "amplitude by phase": ["effects.min_amplitude"],
    "failed pixels": ["effects.failed_pixels"],
    "mutual coupling": ["effects.mutual_coupling"],
}
BLOCKAGES = {
    "direct path 20 dB down": {"effects.direct_blockage_db": 20},
    "RIS path 20 dB down": {"effects.ris_blockage_db": 20},
}


def effects() -> None:
    """The table and the figure."""
    harsh = torchleo.Scenario.load("harsh").model_dump()
    cases = {name: {key: harsh[key.split(".")[0]][key.split(".")[1]] for key in keys} for name, keys in EFFECTS.items()}
    found = {
        name: compare(name, "street", overrides, ESTIMATORS, snr_db=SNR_DB, trials=TRIALS)
        for name, overrides in (cases | BLOCKAGES).items()
    }
    save_rows("effects", [row for results in found.values() for row in user_rows(results)])

    figure, [axes] = new_figure(1, 1, size=(1.3 * COLUMN, 5.6))
    places = np.arange(len(found))

    def column(name: str, estimator: str) -> np.ndarray:
        return np.array([results.column(name, estimator)[0] for results in found.values()])

    for index, (estimator, style) in enumerate(styles(ESTIMATORS).items()):
        rmse = column("rmse", estimator)
        band = [rmse - column("rmse_low", estimator), column("rmse_high", estimator) - rmse]
        axes.errorbar(
            rmse,
            places + 0.17 * (index - 1.5),
            xerr=band,
            linestyle="",
            markersize=3,
            linewidth=0.8,
            label=estimator_name(estimator),
            **style,
        )
    axes.vlines(column("crlb", "ml"), places - 0.42, places + 0.42, color="black", linewidth=1, label="CRLB")
    axes.set(
        xscale="log", xlabel="Position RMSE (m)", yticks=places, yticklabels=list(found), ylim=(len(found) - 0.5, -0.5)
    )
    label_plainly(axes.xaxis)
    note = f"street at {SNR_DB} dB with one effect at a time, {TRIALS} trials each. The bars are 95% intervals."
    save_plot(
        "effects", annotate(figure, legend_keys([axes]), [note, "A prior lets an estimator pass under the CRLB."])
    )


PARTS = [effects]

if __name__ == "__main__":
    run_parts(PARTS)
