"""How the points of a Gibbs process interact."""
