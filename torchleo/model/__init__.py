"""What the receiver believes: a direct path and a RIS path in white noise. Estimators and bounds share it.

Start with `state`, the parameters of the two paths. `rays` is their geometry, `jacobian` the signal's derivatives,
`information` the Fisher matrix, and `parameters` the same parameters in the units that users read.
"""
