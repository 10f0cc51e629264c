# A driven two-level emitter, each of whose photons gives a click.
name: fluorescence
format_version: 2
states: {ground: 0, excited: 0}
hamiltonian:
  omega: {couples: [ground, excited]}
  detuning: {shifts: excited}
jumps:
  gamma: {from: excited, to: ground, detected: 1}
start: {ground: 1}
prior:
  omega: [4, 6, 8, 10, 12]
  detuning: [0, 2, 4, 6]
  gamma: [2, 3, 4, 5, 6]
