"""How often the answers are right: on real people, in real noise, and in simulations."""
