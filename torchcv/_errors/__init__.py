"""The biases of a run: from its step, its stride, its window and states that it has not met."""
