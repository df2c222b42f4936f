"""The simulators, the demo and the paper's studies."""
