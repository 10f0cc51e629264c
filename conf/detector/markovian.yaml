# This is the paper's Markovian detector, with a step of about 3.7σ in bins of 10 ns. The file lists every key.
# An amplitude, a time or a probability may also be a range [low, high], from which each trace draws uniformly.
name: markovian

# The sensor. Each further level adds the same step.
empty_na: 5.0
occupied_na: 4.0
levels_na: null # A list with one signal for each level replaces the two keys above. It takes no ranges.
shot_noise: true # This Gaussian noise has the variance of the electron count in a bin.
sensor_noise_na: 0.0 # This is the rms of further white noise in a sample, before the response.

# The response. It has unit gain, and no start-up transient.
response: none # The other choices are one_pole, gaussian, bessel, butterworth and measured.
time_constant_us: 0.1 # This is 1/(2π × the −3 dB frequency).
order: 4 # A Bessel or Butterworth filter has this order.
impulse_response: null # For a measured response, give a list or a file with one value a sample.

# The noises after the response.
amplifier_noise_na: 0.0 # This is the rms of white noise in a sample.
correlated_noise_na: 0.0 # This is the rms of autoregressive noise, and the next key has its coefficients.
correlated_noise_ar: null
pink_noise_na: 0.0 # This is the rms of 1/f noise in each decade of frequency.
drift_na: 0.0 # This is the rms of a wandering baseline, and the next key is its correlation time.
drift_time_us: 1000.0
hum_na: 0.0 # This is the amplitude of a sine of random phase.
hum_hz: 50.0
spike_na: 0.0 # This is the rms height of one-sample spikes, and the next key is their chance in a sample.
spike_probability: 0.0
digitiser_step_na: 0.0 # Last of all, the samples are rounded to this step.
recorded_noise: null # A file of your own noise, with no jumps, is cut at random places and scaled by the next key.
recorded_noise_gain: 1.0

# A detector of clicks. A system with detected jumps takes these keys, and no others.
dark_counts_mhz: 0.0 # Clicks come at random at this rate.
dead_time_us: 0.0 # The detector is blind for so long after a click, and further photons do not prolong that.
jitter_us: 0.0 # Each time has a Gaussian error of this size.
