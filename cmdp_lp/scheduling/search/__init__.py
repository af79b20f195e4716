"""The search for periods, offsets, lags and claims. It only proposes."""
