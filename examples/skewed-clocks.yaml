# 30 nodes read a rumble 2,000 times a second, with clocks about 10 ms apart. The centre finds each
# clock's error from the bits, and the page shows it. Take `align` out to see what it is worth.
#   onebit demo -c examples/skewed-clocks.yaml
slot:
  period: 0.0005
  block: 256
  align: 0.1
estimator: track
simulation:
  nodes: 30
  skew: 0.01
  sample_rate: 2000
  signal: {kind: noise, frequency: 40, amplitude: 10}
