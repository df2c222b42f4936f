"""The network that the perturbed cells show: direct effects, modules and shared responses."""
