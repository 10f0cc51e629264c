# The usual measurement of T1: empty the dot, load an electron of either spin, wait, and read the spin.
# While it is read, spin up tunnels out and spin down takes its place. Spin down may escape too, at thermal_out.
format_version: 2
name: spin_t1
states: {empty: 0, down: 1, up: 1}
conditions: {unload_time: s, wait: s, read_time: s}
stages: {unload: unload_time, load: wait, read: read_time}
jumps:
  unload_out: [{from: up, to: empty, during: unload}, {from: down, to: empty, during: unload}]
  load_up: {from: empty, to: up, during: load}
  load_down: {from: empty, to: down, during: load}
  read_out: {from: up, to: empty, during: read}
  read_in: {from: empty, to: down, during: read}
  thermal_out: {from: down, to: empty, during: read}
  relaxation: {from: up, to: down}
start: free
derived:
  t1_s: 1 / relaxation
