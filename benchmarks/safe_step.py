"""How often the true bias at the advised step is over the tolerance."""

import argparse

from benchmarks.table import show_header, show_row
from tests.calibration import BIASES, safe_step_trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500)
    seeds = parser.parse_args().seeds
    show_header(
        f"Safe steps at 95%, over {seeds:,} seeds", "bias", "too large", "share of the best step"
    )
    for name in BIASES:
        missed, share = safe_step_trial(name, seeds)
        show_row([name, f"{missed:.1%}", f"{share:.2f}"])


if __name__ == "__main__":
    main()
