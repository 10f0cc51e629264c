# One electron tunnels coherently between two dots. The sensor tells them apart, and so acts back.
name: charge_qubit
format_version: 2
states: {left: 0, right: 1}
hamiltonian:
  omega: {couples: [left, right]}
jumps:
  gamma_phi: {from: right, to: right}
prior:
  omega: [3, 3.5, 4, 4.5, 5, 5.5, 6, 6.5, 7]
  gamma_phi: [0.5, 1, 2, 4]
