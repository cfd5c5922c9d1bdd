"""What denoising gains and conserves, and how well regimes are told apart."""

from collections.abc import Iterator

import numpy as np

from benchmarks import signal_checks as checks
from benchmarks.tables import against, print_table
from cellgauge.schemas.block import Regime


def denoising() -> Iterator[tuple[object, ...]]:
    for step in checks.STEPS_S:
        name = f"Steady load at {step:g} s"
        gains = [gain for w in checks.WAVELETS for gain in checks.steady_gains_db(w, step)]
        yield name, against(name, min(gains), least=6), max(gains)
    for amperes, volts in checks.NOISES:
        gains = checks.drive_cycle_gains_db(amperes, volts)
        name = f"{len(gains) // 2} drive cycles, {1000 * amperes:g} mA and {1000 * volts:g} mV"
        yield name, against(name, min(gains), least=0), max(gains)


def charge() -> Iterator[tuple[str, str]]:
    for wavelet in checks.WAVELETS:
        percent = 100 * checks.charge_error(wavelet)
        yield wavelet, against(f"charge with {wavelet}", percent, most=0.01, digits=6)


def regimes() -> Iterator[tuple[str, str]]:
    def row(name: str, share: float, least: float) -> tuple[str, str]:
        return name, against(name, 100 * share, least=least)

    for field, name in ((False, "LFP CC-CV"), (True, "LFP CC-CV, with offset and noise")):
        found, truth = checks.cccv_labels(field)
        yield row(name, np.mean(found == truth), 97)
    for name, share in checks.lead_acid_agreement().items():
        yield row(f"Lead-acid at 60 s, {name}", share, 95)
    for c_rate, least in ((0.5, 97), (0.1, 90)):
        dynamic = checks.regulation_labels(c_rate) == Regime.DYNAMIC
        yield row(f"RegD peaking at {c_rate} C", dynamic.mean(), least)


def main() -> None:
    print_table("Denoising: gain in dB", ["Signal", "Least", "Most"], denoising())
    print_table("Denoising: charge changed in the worst window", ["Wavelet", "%"], charge())
    print_table("Regimes", ["Log", "Agreement, %"], regimes())
