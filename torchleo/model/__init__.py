"""What the receiver believes: a direct path and one through each RIS, in white noise. Estimators and bounds share it.

Start with `state`, the parameters of the paths, and its `layout` for several surfaces. `rays` is their geometry,
`wavefront` their phase across a surface, `jacobian` the signal's derivatives, and `information` the Fisher matrix.
`parameters` has the units that users read, and `geometry_errors` what an uncertain pose or orbit does.
"""
