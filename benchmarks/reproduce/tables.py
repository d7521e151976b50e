"""Each experiment's results as a Markdown table."""

import numpy as np
import pandas as pd

PERCENTAGES = {
    "joint": "Acc(C) joint",
    "partial": "Acc(C) partial",
    "individual": "Acc(C) individual",
    "counts": "Acc(C) all",
    "members": "Acc(K)",
    "partial_members": "Acc(K) partial",
}
LABELS = ("scenario", "datasets", "classes", "noise", "snr", "order", "method", "iteration")


def summarise(name: str, results: pd.DataFrame) -> pd.DataFrame:
    summary = {"threshold": threshold_ranges, "kurtosis": kurtosis_fits}.get(name, mean_scores)
    groups = results.groupby([label for label in LABELS if label in results], sort=False, dropna=False)
    return groups.apply(summary).reset_index()


def mean_scores(rows: pd.DataFrame) -> pd.Series:
    cells = {title: f"{rows[column].astype(float).mean():.1%}" for column, title in PERCENTAGES.items()}
    cells["jSIR, dB"] = f"{rows['jsir'].mean():.1f} ± {rows['jsir'].sem():.1f}"
    if "seconds" in rows:
        cells["seconds"] = f"{rows['seconds'].median():.2f}"
        cells["true orders"] = f"{rows['true_orders'].astype(float).mean():.0%}"
    return pd.Series({"runs": len(rows)} | cells)


def threshold_ranges(rows: pd.DataFrame) -> pd.Series:
    found = rows.dropna(subset="sigma")
    cells = {
        column: "{:.3g} ({:.3g} to {:.3g})".format(*found[column].quantile([0.5, 0, 1]))
        for column in ("lower", "sigma", "upper")
    }
    return pd.Series({"runs": len(rows), "runs with a threshold": len(found)} | cells)


def kurtosis_fit(rows: pd.DataFrame) -> np.ndarray:
    """Slope and offset of the joint sources' feature against their squared kurtosis."""
    joint = rows[rows["type"] == "joint"]
    return np.polyfit(joint["kurtosis"] ** 2, joint["feature"], 1)


def kurtosis_fits(rows: pd.DataFrame) -> pd.Series:
    slope, offset = kurtosis_fit(rows)
    return pd.Series({"runs": rows["seed"].nunique(), "slope": f"{slope:.2f}", "offset": f"{offset:.0f}"})


def markdown(table: pd.DataFrame) -> str:
    cells = table.convert_dtypes().astype(object).fillna("").replace("nan%", "").to_numpy()
    rows = [table.columns, ["---"] * table.shape[1], *cells]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
