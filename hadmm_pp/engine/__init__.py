"""The schedule of a plant, on arrays. Each layer decides one thing, and calls the one below it.

1. `taps`: the positions of the tap changers, on request.
2. `modes`: whether each store charges or discharges, where the convex relaxation does both.
3. `penalty`: the price of a violation, which rises until there is a verdict.
4. `step`: the next dispatch, from one linear model and its AC power flow.

`schedule` runs the last three, and gives the outcome whatever ends them.
"""
