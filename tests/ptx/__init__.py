"""Runs the PTX that Triton makes for sm_80 under NumPy, and checks its use of memory.

That covers Triton's compiler, its layouts and its barriers, none of which its interpreter meets.
It does not cover ptxas or the hardware.
"""
