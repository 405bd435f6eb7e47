"""Print the figures behind the claims in docs/results.md, from `evaluate.py --paper`."""

import argparse
from pathlib import Path

from aegis_agents.benchmark.results.folder import read
from aegis_agents.report.statistics import Sample
from aegis_gym import gate_threshold


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    results = read(parser.parse_args().folder)
    sample, settings = Sample(results.episodes), results.settings
    print(f"{'':28}" + "".join(f"{f'{n_users} {regime}':>11}" for n_users, regime in settings))
    for metric in ("tir", "apr", "ar", "dvbl", "rr", "nsda"):
        print(f"{metric.upper()}: aegis, then aegis minus each (interval: + for it, - against)")
        print(
            f"{'aegis':28}"
            + "".join(f"{sample.mean('aegis', s, metric).mean:9.3f}  " for s in settings)
        )
        for other in (name for name in results.run["policies"] if name != "aegis"):
            cells = []
            for setting in settings:
                ahead = sample.paired("aegis", other, setting, metric)
                behind = sample.paired(other, "aegis", setting, metric)
                mark = (
                    "+"
                    if sample.favours(ahead, metric)
                    else "-"
                    if sample.favours(behind, metric)
                    else " "
                )
                cells.append(f"{ahead.mean:+9.3f} {mark}")
            print(f"{other:28}" + "".join(cells))
    print(f"0.75 quantile of the smoothed reference risk without stress: {gate_threshold():.4f}")


if __name__ == "__main__":
    main()
