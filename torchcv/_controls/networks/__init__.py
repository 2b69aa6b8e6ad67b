"""The layers that every ansatz is made of, their inputs and their derivatives."""
