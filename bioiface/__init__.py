"""A bridge between a complex-valued neural network and a living neuron."""
