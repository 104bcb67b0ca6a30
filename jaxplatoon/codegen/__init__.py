"""Compiles a loop in JAX to native code, or a function to C. It knows nothing of platoons.

graph       scalar operations, memory and statements
arrays      arrays of those operations, and which of their axes become loops
primitives  a jaxpr's equations, with `indexing`, `elementwise` and `elementary`
search      the place of a value in a sorted table
translate   a jaxpr's control flow, and the whole jaxpr
schedule    the order of the operations, and their fusion into loops
llvm        that order as LLVM IR, with the members of a batch in vector lanes
runtime     machine code, threads, and the call from XLA
kernel      the JAX primitive, which `vmap` turns into lanes
scan        the loop over time, with its derivatives
outline     marks in the model for the parts that stay functions, and for bounded loops
c           the same order as C99, which `c_text` spells
"""
