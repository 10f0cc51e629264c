# @package _global_
system:
  name: telegraph
prior: # in MHz: the candidates of a grid, or the ends of a continuous range
  gamma_in: [1, 2, 3, 4, 5, 6]
  gamma_out: [1, 2, 3, 4, 5, 6]
