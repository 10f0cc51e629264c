# This is a family of imperfect detectors, for a network that must not depend on any one of them.
defaults: [markovian, _self_]
name: realistic
response: bessel
time_constant_us: [0.01, 0.06]
amplifier_noise_na: [0.05, 0.3]
pink_noise_na: [0.0, 0.04]
drift_na: [0.0, 0.3]
hum_na: [0.0, 0.1]
spike_na: 2.0
spike_probability: [0.0, 0.001]
digitiser_step_na: 0.04
