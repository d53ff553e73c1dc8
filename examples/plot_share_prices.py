"""
Recover a series from those that move with it
=============================================

A data frame of dates and tickers goes into ``LargeLinearGP`` as it is. The NASDAQ index is hidden
through the crash of 2008. Alone, its own past and future cannot show the fall. The others do.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import cbook

from skgrid import ExactGP, LargeLinearGP
from skgrid.plot import SeriesDisplay

with cbook.get_sample_data("Stocks.csv") as file:
    wide = pd.read_csv(file, comment="#", parse_dates=["Date"])
table = wide.melt("Date", ["^IXIC", "^GSPC", "MSFT", "ADBE", "XRX"], "Ticker", "Price").dropna()
table = table[table["Date"].between("2003", "2015")]
X, y = table[["Date", "Ticker"]], np.log(table["Price"]).rename("Log price")
nasdaq = X["Ticker"] == "^IXIC"
hidden = nasdaq & X["Date"].between("2008", "2010")
seen = y.mask(hidden)

models = {
    "NASDAQ alone": ExactGP().fit(X[nasdaq], seen[nasdaq]),
    "With four other series": LargeLinearGP(output_column="Ticker").fit(X, seen),
}
figure, axes = plt.subplots(1, 2, figsize=(12, 4), sharey=True, layout="constrained")
for ax, (title, gp) in zip(axes, models.items(), strict=True):
    SeriesDisplay.from_estimator(gp, X[nasdaq], seen[nasdaq], ax=ax)
    ax.plot(X["Date"][hidden], y[hidden], "r.", label="Hidden")
    ax.set_title(f"{title}: RMSE {np.mean((gp.predict(X[hidden]) - y[hidden]) ** 2) ** 0.5:.3f}")
    ax.legend()
plt.show()
