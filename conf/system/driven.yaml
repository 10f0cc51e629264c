# @package _global_
system:
  name: driven
prior: # in MHz, with no 2π: the candidates of a grid, or the ends of a continuous range
  omega: [4, 5.2, 6.4, 7.6, 8.8, 10]
  gamma_up: [1, 2, 3, 4, 5, 6]
  gamma_down: [1, 2, 3, 4, 5, 6]
