"""Optional fused kernels: each does in one pass over memory what takes torch several. They need Numba, and a CPU.

Start with `switch`, which says when they are used. `kernels` has the loops, `passes` takes tensors to them, and
`threads` shares them out. Each caller keeps a plain torch path, which is the definition of the result.
"""
