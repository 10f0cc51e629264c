# Energy-selective readout at a finite temperature: as in spin_readout, but spin down may tunnel out too.
name: thermal_readout
states: {empty: 0, down: 1, up: 1}
jumps:
  gamma_out: {from: up, to: empty}
  gamma_in: {from: empty, to: down}
  thermal_out: {from: down, to: empty}
  relaxation: {from: up, to: down}
start: free
prior:
  gamma_out: [1, 2, 3, 4, 5, 6]
  gamma_in: [1, 2, 3, 4, 5, 6]
  thermal_out: [0.02, 0.05, 0.1, 0.2]
  relaxation: [0.02, 0.05, 0.1, 0.2]
