# The paper's dot, with its "MHz" read as cycles per µs: every term is 2π times that of `driven`.
name: driven_2pi
states: {empty: 0, down: 1, up: 1}
hamiltonian:
  omega: {couples: [down, up], factor: 6.283185307179586}
jumps:
  gamma_up: {from: up, to: empty, factor: 6.283185307179586}
  gamma_down: {from: empty, to: down, factor: 6.283185307179586}
prior: # the paper's grid
  omega: [4, 5.2, 6.4, 7.6, 8.8, 10]
  gamma_up: [1, 2, 3, 4, 5, 6]
  gamma_down: [1, 2, 3, 4, 5, 6]
