# This is the paper's Markovian detector. The file lists every key, and docs/simulator.md explains them.
# A number may also be a range [low, high], from which a value is drawn afresh for each trace.
name: markovian
empty_na: 5.0
occupied_na: 4.0
levels_na: null # A list with one signal for each level replaces the two keys above.
shot_noise: true
sensor_noise_na: 0.0
response: none # The other choices are one_pole, gaussian, bessel, butterworth and measured.
time_constant_us: 0.1
order: 4
impulse_response: null
amplifier_noise_na: 0.0
correlated_noise_na: 0.0
correlated_noise_ar: null
pink_noise_na: 0.0
drift_na: 0.0
drift_time_us: 1000.0
hum_na: 0.0
hum_hz: 50.0
spike_na: 0.0
spike_probability: 0.0
digitiser_step_na: 0.0
recorded_noise: null
recorded_noise_gain: 1.0
dark_counts_mhz: 0.0 # These three keys are for a system with detected jumps, and the only ones that it takes.
dead_time_us: 0.0
jitter_us: 0.0
